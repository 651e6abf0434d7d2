"""ALOS-2 deliveries with made-up rasters under real metadata."""

import re

import numpy as np
import pyproj
from rasterio.transform import Affine

from tests.support.rebuilt.files import writable_copy, write_sparse_tiff
from tests.support.rebuilt.truth import GEOD, Site, View, bearing_deg, map_locator
from wakeflow.geometry.earth import sea_height_m

GAIN = 10**8.3


def _view(flight_deg, side_deg, incidence_deg, earth_m, altitude_m, speed_ms):
    incidence = np.radians(incidence_deg)
    range_m = np.sqrt((earth_m + altitude_m) ** 2 - (earth_m * np.sin(incidence)) ** 2) - earth_m * np.cos(
        incidence
    )
    return View(flight_deg % 360, (flight_deg + side_deg) % 360, incidence_deg, range_m, speed_ms)


def _site(on_ellipsoid, pixel, view):
    """The sea lies geoid / tan(incidence) farther from the radar than level 1.5 puts it."""

    def locate(row, col):
        place = on_ellipsoid(row, col)
        shift_m = sea_height_m(*place) / np.tan(np.radians(view.incidence_deg))
        return GEOD.fwd(*place, view.look_deg, shift_m)[:2]

    return Site(locate, pixel, view)


class GeoTiffDelivery:
    """The left-looking, descending sample. It has no orbit, so the truth is only as good as its summary."""

    def __init__(self, samples, parent):
        self.path = writable_copy(samples / "products/alos2-stars/ALOS2337294000-200821", parent)
        self.summary = dict(re.findall(r'(\w+)="(.*)"', (self.path / "summary.txt").read_text()))
        self.shape = int(self.summary["Pdi_NoOfLines_0"]), int(self.summary["Pdi_NoOfPixels_0"])
        east, north = pyproj.Proj("EPSG:32740")(*self._corner("FrameSceneLeftTop"))
        self.profile = {"crs": "EPSG:32740", "transform": Affine(2.5, 0, east, 0, -2.5, north)}
        self.write([])

    def _corner(self, name):
        return tuple(float(self.summary[f"Img_{name}{axis}"]) for axis in ("Longitude", "Latitude"))

    def write(self, patches):
        write_sparse_tiff(
            self.path / self.summary["Pdi_L15ProductFileName01"], self.shape, patches, **self.profile
        )

    def centre(self):
        flight_deg = bearing_deg(self._corner("ImageSceneLeftTop"), self._corner("ImageSceneLeftBottom"))
        off_nadir = np.radians(float(self.summary["Img_OffNadirAngle"]))
        incidence_deg = np.degrees(np.arcsin(np.sin(off_nadir) * (6371 + 628) / 6371))
        view = _view(flight_deg, -90, incidence_deg, 6371e3, 628e3, 7620)
        return _site(map_locator(**self.profile), (self.shape[0] // 2, self.shape[1] // 2), view)


class CeosDelivery:
    """The real leader and image headers. The image files are grown to full length without being written."""

    shape = (13161, 12870)
    _PREFIX, _RECORD = 192, 25932

    def __init__(self, samples, parent, grown="*"):
        self.path = writable_copy(samples / "products/alos2-pyrosar/ALOS2015976960-140909", parent)
        for file in self.path.glob(f"IMG-{grown}-*"):
            with file.open("r+b") as image:
                image.truncate(720 + self.shape[0] * self._RECORD)

    def write(self, patches, pol="HH"):
        with next(self.path.glob(f"IMG-{pol}-*")).open("r+b") as image:
            for (rows, cols), values in patches:
                for row, line in enumerate(values, rows.start):
                    image.seek(720 + row * self._RECORD + self._PREFIX + 2 * cols.start)
                    image.write(line.astype(">u2").tobytes())

    def centre(self):
        """From the leader's printed centre, heading, incidence and altitude, not from its state vectors."""
        east, north = pyproj.Proj("EPSG:32720")(-62.5322403, -11.0510316)
        transform = Affine(6.25, 0, east - 6.25 * 6435, 0, -6.25, north + 6.25 * 6580.5)
        view = _view(-12.513874, 90, 40.573, 6377357.8, 636806.6, 7625)
        return _site(map_locator(32720, transform), (6580, 6435), view)
