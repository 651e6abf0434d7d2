"""What GDAL makes of a raster's tags and sidecar files. GDAL never reads pixels or the network here."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyproj
import rasterio
import tifffile

from wakeflow.geometry.geolocation import Geolocation, GridGeolocation, MapGeolocation, moved_to_sea
from wakeflow.geometry.grid import thinned
from wakeflow.io.rasters.tiff import read_header
from wakeflow.io.storage import Location
from wakeflow.scenes.readers.metadata import interpreting

# Code and TIFF type of the description, the GeoTIFF tags and GDAL's metadata.
_TAG_TYPES = {270: "s", 33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 42112: "s"}
_SIDECARS = ("{stem}.tfw", "{stem}.pgw", "{stem}.jgw", "{stem}.wld", "{name}.aux.xml")
_PIXEL_SCALE, _TIE_POINTS = 33550, 33922
_MAX_NODES = 65
_MAX_GDAL_TIE_VALUES = 65_535
# Near and far incidence of the Sentinel-1 modes whose rasters are met without their annotation.
_SENTINEL_1_INCIDENCE_DEG = {"IW": (30.7, 46.2), "EW": (19.3, 47.0)}


@dataclass(frozen=True, eq=False)
class Georeferencing:
    """Where a raster lies, its metadata, and that of each band."""

    geolocation: Geolocation | None
    tags: dict[str, str]
    labels: Sequence[str | None]
    units: Sequence[str | None]
    gains: Sequence[float]
    offsets: Sequence[float]
    is_sentinel_1: bool = False
    warnings: tuple[str, ...] = ()


class _TiePoint(NamedTuple):
    col: float
    row: float
    x: float
    y: float
    z: float


def read_georeferencing(
    location: Location, shape: tuple[int, int], incidence_deg: tuple[float, float] | None = None
) -> Georeferencing:
    """``incidence_deg``, at the first and last column, lets tie points on terrain be lowered to the sea."""
    with interpreting(location), _gdal_view(location) as view:
        tags = view.tags()
        description = tags.get("TIFFTAG_IMAGEDESCRIPTION", "").split()
        points, points_crs = view.gcps
        if own := [] if points else _tie_points(location, view):
            points, points_crs = own, view.crs
        problems = []
        geolocation: Geolocation | None = None
        is_sentinel_1 = bool(points) and len(description) > 1 and description[0].startswith("Sentinel-1")
        if view.crs and _is_on_earth(view.crs) and not view.transform.is_identity and not own:
            geolocation = MapGeolocation(tuple(view.transform)[:6], view.crs.to_wkt())
        elif points:
            if is_sentinel_1:
                incidence_deg = incidence_deg or _SENTINEL_1_INCIDENCE_DEG.get(description[1])
            elif not any(point.z for point in points):
                incidence_deg = None
            # GDAL counts from the corner of the first pixel; ESA counts from its centre.
            shift_px = 0.0 if is_sentinel_1 else 0.5
            geolocation = from_control_points(points, points_crs, shape, shift_px, incidence_deg)
        elif view.crs or not view.transform.is_identity:
            lacks = "transform" if view.transform.is_identity else "CRS"
            problems.append(f"it has no {lacks}, so it is read without georeferencing")
        bands = view.descriptions, view.units, view.scales, view.offsets
        return Georeferencing(geolocation, tags, *bands, is_sentinel_1, tuple(problems))


def _tie_points(location: Location, view: rasterio.DatasetReader) -> list[_TiePoint]:
    """A TIFF's own grid of them. GDAL overlooks a large one, and any beside SNAP's dummy pixel scale."""
    tags = read_header(location).tags if view.driver == "GTiff" else {}
    ties = np.reshape(tags.get(_TIE_POINTS, ()), (-1, 6))
    is_overridden = (
        not view.transform.is_identity and view.transform.a != np.ravel(tags.get(_PIXEL_SCALE, 0))[0]
    )
    if len(ties) < 3 or is_overridden:
        return []
    shift_px = 0.5 if view.tags().get("AREA_OR_POINT") == "Point" else 0.0
    return [_TiePoint(col + shift_px, row + shift_px, x, y, z) for col, row, _, x, y, z in ties.tolist()]


def _is_on_earth(crs: rasterio.CRS) -> bool:
    return crs.is_geographic or crs.is_projected


def from_control_points(
    points: Sequence[Any],
    crs: Any,
    shape: tuple[int, int],
    shift_px: float = 0.5,
    incidence_deg: tuple[float, float] | None = None,
) -> GridGeolocation:
    """From rasterio's ground control points, which are longitude and latitude if they have no CRS."""
    nodes = np.array(sorted((p.row - shift_px, p.col - shift_px, p.x, p.y, p.z or 0.0) for p in points))
    rows, cols, lon, lat, height_m = nodes.T
    if crs:
        lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(lon, lat)
    if not (np.abs(lat) <= 90).all() or np.linalg.matrix_rank(nodes[:, :2] - nodes[0, :2]) < 2:
        raise ValueError("its control points lie on one line, or have no CRS")
    grid_rows, grid_cols = np.unique(rows), np.unique(cols)
    if len(grid_rows) * len(grid_cols) != len(nodes):
        return GridGeolocation.from_scattered(rows, cols, lon, lat, shape)
    down, across = thinned(len(grid_rows), _MAX_NODES), thinned(len(grid_cols), _MAX_NODES)
    lon, lat, height_m = (
        each.reshape(len(grid_rows), -1)[np.ix_(down, across)] for each in (lon, lat, height_m)
    )
    grid_rows, grid_cols = grid_rows[down], grid_cols[across]
    if incidence_deg is not None:
        lon, lat = moved_to_sea(lon, lat, height_m, np.interp(grid_cols, (0, shape[1] - 1), incidence_deg))
    return GridGeolocation.from_nodes(grid_rows, grid_cols, lon, lat)


def sidecars(location: Location) -> list[Location]:
    """The world file and GDAL's .aux.xml beside a raster. Looked for on disk only, where asking is free."""
    files = [location.parent / each.format(stem=location.stem, name=location.name) for each in _SIDECARS]
    return [file for file in files if location.is_local and file.is_file()]


@contextmanager
def _gdal_view(location: Location) -> Iterator[rasterio.DatasetReader]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            if sidecars(location):
                with rasterio.open(location.path) as view:
                    yield view
            else:
                with rasterio.MemoryFile(_one_pixel_copy(location)) as file, file.open() as view:
                    yield view
        except (rasterio.errors.RasterioError, pyproj.exceptions.ProjError) as error:
            raise ValueError(error) from error


def _one_pixel_copy(location: Location) -> bytes:
    """A TIFF with the same georeferencing, made from the header that is already in hand."""
    header = read_header(location)
    tags = []
    for code, kind in _TAG_TYPES.items():
        if (value := header.tags.get(code)) is not None:
            value = str(value).encode() if kind == "s" else np.ravel(value).tolist()
            if code == _TIE_POINTS and len(value) > _MAX_GDAL_TIE_VALUES:
                continue
            tags.append((code, kind, len(value), value, True))
    description = next((tag[3] for tag in tags if tag[0] == 270), None)
    copy = io.BytesIO()
    tifffile.imwrite(
        copy,
        np.zeros((1, 1, header.bands), np.uint8) if header.bands > 1 else np.zeros((1, 1), np.uint8),
        photometric="minisblack",
        planarconfig="contig" if header.bands > 1 else None,
        description=description,
        metadata=None,
        extratags=[tag for tag in tags if tag[0] != 270],
    )
    return copy.getvalue()
