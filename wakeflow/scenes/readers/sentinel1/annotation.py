"""The product annotation: size, times, geolocation and the radar's view."""

from dataclasses import dataclass
from datetime import datetime
from xml.etree.ElementTree import Element

import numpy as np

from wakeflow.geometry.earth import LIGHT_SPEED_MS
from wakeflow.geometry.geolocation import GridGeolocation, lowered_to_sea
from wakeflow.geometry.grid import Table, Window
from wakeflow.geometry.viewing import Viewing
from wakeflow.io.rasters.raster import complex_refusal
from wakeflow.io.storage import Location
from wakeflow.scenes.readers.metadata import interpreting, number, numbers, parse_xml, text
from wakeflow.times import utc

SLC_ADVICE = "the GRD product of the same acquisition"
_UNUSED = ("antennaPattern", "dopplerCentroid")
_IMAGE = "imageAnnotation/imageInformation/"
_GRID_FIELDS = ("line", "pixel", "longitude", "latitude", "height", "incidenceAngle", "slantRangeTime")
_RADAR_FREQUENCY_HZ = 5.405e9


@dataclass(frozen=True, eq=False)
class Annotation:
    mission: str
    mode: str
    swath: str
    orbit: int
    data_take: int
    start_time: datetime
    stop_time: datetime
    shape: tuple[int, int]
    spacing_m: float
    is_denoised: bool
    geolocation: GridGeolocation
    viewing: Viewing


def read_annotation(location: Location, refine_geolocation: bool = False) -> Annotation:
    with interpreting(location):
        root = parse_xml(location.read_bytes(), skip=_UNUSED)
        if root.findtext("adsHeader/productType") == "SLC":
            raise complex_refusal(location, SLC_ADVICE)
        shape = int(text(root, _IMAGE + "numberOfLines")), int(text(root, _IMAGE + "numberOfSamples"))
        start_time = utc(text(root, _IMAGE + "productFirstLineUtcTime"))
        geolocation, viewing = _geometry(root, shape)
        if refine_geolocation:
            geolocation = _refined(geolocation, root, start_time)
        mode = text(root, "adsHeader/mode")
        return Annotation(
            mission=text(root, "adsHeader/missionId"),
            mode=mode,
            swath=root.findtext("adsHeader/swath") or mode,
            orbit=int(root.findtext("adsHeader/absoluteOrbitNumber") or 0),
            data_take=int(root.findtext("adsHeader/missionDataTakeId") or 0),
            start_time=start_time,
            stop_time=utc(
                root.findtext(_IMAGE + "productLastLineUtcTime") or text(root, "adsHeader/stopTime")
            ),
            shape=shape,
            spacing_m=number(root, _IMAGE + "rangePixelSpacing"),
            is_denoised=root.findtext("imageAnnotation/*/thermalNoiseCorrectionPerformed") == "true",
            geolocation=geolocation,
            viewing=viewing,
        )


def _geometry(root: Element, shape: tuple[int, int]) -> tuple[GridGeolocation, Viewing]:
    points = root.findall("geolocationGrid/geolocationGridPointList/geolocationGridPoint")
    nodes = np.array(sorted([number(point, name) for name in _GRID_FIELDS] for point in points))
    rows, cols = np.unique(nodes[:, 0]), np.unique(nodes[:, 1])
    if min(len(rows), len(cols)) < 2 or len(rows) * len(cols) != len(nodes) or not np.isfinite(nodes).all():
        raise ValueError("the geolocation grid is not a whole rectangle")
    lon, lat, height_m, incidence_deg, range_time_s = nodes[:, 2:].T.reshape(5, len(rows), len(cols))
    range_m = range_time_s * LIGHT_SPEED_MS / 2
    # At one slant range the sea is seen more steeply than a mountain top.
    sea_incidence_deg = incidence_deg - np.degrees(height_m / (range_m * np.sin(np.radians(incidence_deg))))
    lon, lat = lowered_to_sea(lon, lat, height_m, (incidence_deg + sea_incidence_deg) / 2)
    line_s = number(root, _IMAGE + "azimuthTimeInterval")
    seconds = Table.sampled(lambda row, _: row * line_s, shape, nodes=2)
    speed_ms = _platform_speed_ms(root)
    viewing = Viewing(
        along_track=seconds,
        seconds=seconds,
        incidence_deg=Table(rows, cols, sea_incidence_deg),
        range_over_velocity_s=None if speed_ms is None else Table(rows, cols, range_m / speed_ms),
        ghost_speeds_ms=_ghost_speeds_ms(root, shape),
    )
    return GridGeolocation.from_nodes(rows, cols, lon, lat), viewing


def _refined(grid: GridGeolocation, root: Element, start_time: datetime) -> GridGeolocation:
    """Add a line of nodes for each ground-range polynomial.

    The processor follows the terrain's mean height with a new polynomial every second, but the grid has a
    line only every three. Between its lines, far range strays by tens of metres where that height varies.
    """
    records = root.findall("coordinateConversion/coordinateConversionList/coordinateConversion")
    if len(records) < 2:
        return grid
    seconds = np.array([(utc(text(each, "azimuthTime")) - start_time).total_seconds() for each in records])
    grid_rows, cols = grid.east.rows, grid.east.cols
    ground_m = cols * number(root, _IMAGE + "rangePixelSpacing")
    polynomials = [(numbers(each, "grsrCoefficients")[::-1], number(each, "gr0")) for each in records]
    range_m = Table(
        seconds / number(root, _IMAGE + "azimuthTimeInterval"),
        cols,
        np.array([np.polyval(terms, ground_m - origin_m) for terms, origin_m in polynomials]),
    )
    rows = np.union1d(grid_rows, np.clip(range_m.rows.round(), grid_rows[0], grid_rows[-1]))
    exact_m = range_m.on_grid(rows, cols)
    by_grid_m = Table(grid_rows, cols, range_m.on_grid(grid_rows, cols)).on_grid(rows, cols)
    shift_px = (exact_m - by_grid_m) / np.gradient(exact_m, cols, axis=1)
    return GridGeolocation.from_nodes(rows, cols, *grid.to_lonlat(rows[:, None], cols + shift_px))


def _platform_speed_ms(root: Element) -> float | None:
    """It changes by under 0.02% over a product's state vectors."""
    velocities = root.findall("generalAnnotation/orbitList/orbit/velocity")
    speeds = [np.linalg.norm([number(velocity, axis) for axis in "xyz"]) for velocity in velocities]
    return float(np.median(speeds)) if speeds else None


def _ghost_speeds_ms(root: Element, shape: tuple[int, int]) -> tuple[tuple[Window, float], ...]:
    frequency_hz = float(root.findtext("generalAnnotation/*/radarFrequency") or _RADAR_FREQUENCY_HZ)
    speeds = {
        text(link, "swath"): number(link, "prf") * LIGHT_SPEED_MS / frequency_hz / 2
        for link in root.iterfind("generalAnnotation/downlinkInformationList/downlinkInformation")
    }
    if len(speeds) == 1:
        return ((Window(0, shape[0], 0, shape[1]), next(iter(speeds.values()))),)
    return tuple(
        (swath_window(bounds), speeds[text(merge, "swath")])
        for merge in root.iterfind("swathMerging/swathMergeList/swathMerge")
        for bounds in merge.iterfind("swathBoundsList/swathBounds")
        if text(merge, "swath") in speeds
    )


def swath_window(element: Element) -> Window:
    """The rectangle that an element gives by its first and last line and sample."""
    return Window(
        int(text(element, "firstAzimuthLine")),
        int(text(element, "lastAzimuthLine")) + 1,
        int(text(element, "firstRangeSample")),
        int(text(element, "lastRangeSample")) + 1,
    )
