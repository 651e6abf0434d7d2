"""``summary.txt``, which is all that a GeoTIFF delivery says of time and geometry."""

import re
from datetime import datetime

import numpy as np

from wakeflow.geometry import earth
from wakeflow.geometry.orbit import Orbit
from wakeflow.geometry.viewing import LookSide
from wakeflow.io.storage import Location
from wakeflow.times import utc

SUMMARY = "summary.txt"
# 628 km over the equator.
_ORBIT_RADIUS_M = 7006e3

Summary = dict[str, str]


def read_summary(location: Location) -> Summary:
    """Empty if the file is missing or is some other summary."""
    if not location.is_file() or location.size() > 1 << 20:
        return {}
    data = location.read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    found = dict(re.findall(r'^\s*(\w+)\s*=\s*"([^"\r\n]*)"', text.replace("\r", "\n"), re.MULTILINE))
    return found if "Pds_ProductID" in found else {}


def summary_time(summary: Summary, which: str) -> datetime | None:
    stamp = summary.get(f"Img_Scene{which}DateTime")
    return utc(datetime.strptime(stamp, "%Y%m%d %H:%M:%S.%f")) if stamp else None


def altitude_m(centre: tuple[float, float]) -> float:
    return _ORBIT_RADIUS_M - float(np.linalg.norm(earth.to_xyz(*centre)))


def approximate_orbit(summary: Summary, centre_s: float, side: LookSide, is_ascending: bool) -> Orbit | None:
    """From the imaged area's edges and the beam's off-nadir angle."""
    if not all(summary.get(key) for key in ("Img_OffNadirAngle", "Img_ImageSceneLeftTopLatitude")):
        return None

    def middle(*corners: str) -> tuple[float, float]:
        keys = [[f"Img_ImageScene{corner}{axis}" for corner in corners] for axis in ("Longitude", "Latitude")]
        points = earth.to_xyz(*([float(summary[key]) for key in each] for each in keys))
        lon, lat = earth.to_lonlat(points.mean(axis=0))
        return float(lon), float(lat)

    heading_deg = earth.bearing_deg(middle("LeftBottom", "RightBottom"), middle("LeftTop", "RightTop"))
    if (np.cos(np.radians(heading_deg)) > 0) != is_ascending:
        heading_deg += 180
    centre = middle("LeftBottom", "RightBottom", "LeftTop", "RightTop")
    height_m = altitude_m(centre)
    # The Earth's curve makes incidence some four degrees more than the off-nadir angle.
    sine = np.sin(np.radians(float(summary["Img_OffNadirAngle"]))) / (1 - height_m / _ORBIT_RADIUS_M)
    return Orbit.circular(centre, centre_s, heading_deg, side, np.degrees(np.arcsin(sine)), height_m)
