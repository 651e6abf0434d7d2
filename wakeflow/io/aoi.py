"""Areas of interest, as shapely geometry in longitude and latitude, cut at the antimeridian."""

import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from wakeflow.errors import InputError, redact
from wakeflow.io.storage import resolve
from wakeflow.urls import public_url

MAX_NESTING = 32
_MAX_FILE_BYTES = 256 * 2**20
_WKT = re.compile(
    r"\s*(MULTI)?(POLYGON|POINT|LINESTRING|GEOMETRYCOLLECTION)\s*Z?\s*(\(|EMPTY)", re.IGNORECASE
)
_NUMBERS = re.compile(r"[\s\[(]*[-+−.\d][-+−.\deE,;\s]*[\s\])]*")
_TEXT_SUFFIXES = (".geojson", ".json", ".wkt", ".txt")


def read_aoi(area: Any, storage_options: Mapping[str, Any] | None = None) -> BaseGeometry:
    """Read west, south, east, north (numbers or text), WKT, GeoJSON, a geometry or a vector file.

    A box whose west is greater than its east crosses the antimeridian.
    """
    label = "the area of interest"
    if isinstance(area, str | os.PathLike):
        text = os.fspath(area)
        if _is_inline(text):
            geometry = _from_text(text, label)
        else:
            label = public_url(text)
            geometry = _from_file(text, storage_options, label)
    elif hasattr(area, "to_crs"):
        geometry = _from_frame(area, label)
    elif isinstance(area, Mapping) or hasattr(area, "__geo_interface__"):
        geometry = area if isinstance(area, BaseGeometry) else _from_geojson(area, label)
    else:
        geometry = _from_box(area, label)
    return _checked(geometry, label)


def on_the_globe(geometry: BaseGeometry) -> BaseGeometry:
    """Polygons, each under 180° wide, made valid and cut at the antimeridian however they were written."""
    return _cut([_unwrapped(polygon) for polygon in _polygons(geometry)])


def missed_area(aoi: BaseGeometry, footprints: Iterable[BaseGeometry | None] = ()) -> str:
    """Why an area meets no scene: its bounds beside theirs, and whether its axes look swapped."""
    scenes = [footprint for footprint in footprints if footprint is not None]
    message = f"the area of interest ({_span(aoi.bounds)}) meets no scene"
    if not scenes:
        return f"{message}; check that longitude comes first"
    message += f": the scenes span {_span(shapely.total_bounds(scenes))}"
    if shapely.intersects(shapely.transform(aoi, np.fliplr), scenes).any():
        message += "; latitude and longitude look swapped, and longitude must come first"
    return message


def check_nesting(geometry: str | Mapping[str, Any], label: str) -> None:
    """Refuse WKT or a GeoJSON geometry whose collections are nested so deep that GEOS would crash."""
    if isinstance(geometry, str):
        letters = np.frombuffer(geometry.encode(errors="replace"), np.uint8)
        brackets = letters[(letters == ord("(")) | (letters == ord(")"))]
        depth = int(np.where(brackets == ord("("), 1, -1).cumsum().max(initial=0))
    else:
        depth, level = 0, [geometry]
        while level and depth <= MAX_NESTING:
            depth, level = depth + 1, [part for each in level for part in each.get("geometries", ())]
    if depth > MAX_NESTING:
        raise _too_deep(label)


def _too_deep(label: str) -> InputError:
    return InputError(f"{label}: the geometry is nested more than {MAX_NESTING} deep")


def _span(bounds: Sequence[float]) -> str:
    west, south, east, north = (f"{round(bound, 2):g}" for bound in bounds)
    return f"longitude {west} to {east}, latitude {south} to {north}"


def _is_inline(text: str) -> bool:
    return bool(_NUMBERS.fullmatch(text) or _WKT.match(text) or text.lstrip().startswith("{"))


def _from_text(text: str, label: str) -> BaseGeometry:
    if _NUMBERS.fullmatch(text):
        numbers = text.replace("−", "-").strip(" \t\r\n[]()")
        if ";" in numbers:
            numbers = numbers.replace(",", ".")
        return _from_box(re.split(r"[,;\s]+", numbers), label)
    try:
        if not _WKT.match(text):
            return _from_geojson(json.loads(text), label)
        check_nesting(text, label)
        return shapely.from_wkt(text.strip())
    except InputError:
        raise
    except RecursionError:
        raise _too_deep(label) from None
    except (shapely.errors.ShapelyError, ValueError, NotImplementedError) as error:
        raise InputError(f"{label}: not a bounding box, WKT or GeoJSON ({error})") from None


def _from_box(values: Sequence[Any], label: str) -> BaseGeometry:
    try:
        west, south, east, north = (float(value) for value in values)
    except (TypeError, ValueError):
        raise InputError(
            f"{label}: expected four numbers, west,south,east,north, not {values!r:.80}"
        ) from None
    _check_degrees((west, south, east, north), label)
    if south >= north or west == east:
        raise InputError(
            f"{label}: {west:g},{south:g},{east:g},{north:g} is empty; give west,south,east,north"
        )
    if west > east:
        if west - east < 180:
            raise InputError(
                f"{label}: west ({west:g}) is greater than east ({east:g}); give west,south,east,north"
            )
        east += 360
    # The middle vertices say which way round the globe a wide box goes.
    return shapely.segmentize(shapely.box(west, south, east, north), 90)


def _from_geojson(document: Any, label: str) -> BaseGeometry:
    document = getattr(document, "__geo_interface__", document)
    try:
        features = document.get("features", [document])
        shapes = [feature.get("geometry", feature) for feature in features]
        for shape in filter(None, shapes):
            check_nesting(shape, label)
        parts = [shapely.geometry.shape(shape) for shape in shapes if shape]
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
    except InputError:
        raise
    except RecursionError:
        raise _too_deep(label) from None
    except (shapely.errors.ShapelyError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{label}: not valid GeoJSON ({error})") from None
    if crs is None:
        return shapely.GeometryCollection(parts)
    import geopandas

    return _from_frame(geopandas.GeoSeries(parts), label, crs)


def _from_file(url: str, storage_options: Mapping[str, Any] | None, label: str) -> BaseGeometry:
    location = resolve(url, storage_options)
    suffix = location.suffix
    info = location.info()
    if info is None:
        raise InputError(f"{label}: no such file, and not a box (west,south,east,north) or WKT")
    if (info["size"] or 0) > _MAX_FILE_BYTES:
        raise InputError(f"{label}: an area of interest may be at most {_MAX_FILE_BYTES >> 20} MB")
    if suffix in _TEXT_SUFFIXES:
        return _from_text(_decoded(location.read_bytes(_MAX_FILE_BYTES)), label)
    import geopandas

    # A shapefile is several files, so GDAL needs its path.
    source = location.path if location.is_local else io.BytesIO(location.read_bytes(_MAX_FILE_BYTES))
    read = geopandas.read_parquet if suffix in (".parquet", ".geoparquet") else geopandas.read_file
    try:
        frame = read(source)
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(f"{label}: not a readable vector file ({redact(error)})") from None
    if not hasattr(frame, "to_crs"):
        raise InputError(f"{label}: holds no geometry")
    return _from_frame(frame, label)


def _decoded(content: bytes) -> str:
    """Only names, which are not used, can be in a legacy code page. Shift JIS hides backslashes in them."""
    for encoding in (json.detect_encoding(content), "cp932"):
        with suppress(UnicodeDecodeError):
            return content.decode(encoding)
    return content.decode(json.detect_encoding(content), errors="replace")


def _from_frame(frame: Any, label: str, crs: str | None = None) -> BaseGeometry:
    from pyproj.exceptions import CRSError

    shapes = frame.geometry.dropna()
    try:
        shapes = shapes.set_crs(crs) if crs else shapes
    except CRSError:
        raise InputError(f"{label}: unknown coordinate system {crs!r}") from None
    if shapes.crs is None or shapes.empty:
        return shapely.GeometryCollection(list(shapes))
    if shapes.crs.is_geographic:
        return shapely.GeometryCollection(list(shapes.to_crs(4326)))
    # Straight edges on a map are curves in degrees.
    shapes = shapes.segmentize(max(shapes.length.max() / 400, 1.0)).to_crs(4326)
    return on_the_globe(shapely.GeometryCollection(list(shapes)))


def _checked(geometry: BaseGeometry, label: str) -> BaseGeometry:
    polygons = _polygons(geometry)
    for polygon in polygons:
        _check_degrees(polygon.bounds, label)
        lon = shapely.get_coordinates(polygon.exterior)[:, 0]
        jumps = (np.abs(np.diff(lon)) > 180) & (np.abs(lon[1:]) != 180) & (np.abs(lon[:-1]) != 180)
        if jumps.any():
            raise InputError(
                f"{label}: an edge spans over 180° of longitude, so it could go either way round the globe; "
                "to cross the antimeridian write longitudes past 180 (-175 as 185), else add a vertex midway"
            )
    area = _cut(polygons)
    if area.is_empty:
        raise InputError(f"{label}: holds no polygon; points and lines have no area")
    return area


def _check_degrees(bounds: Sequence[float], label: str) -> None:
    west, south, east, north = bounds
    if not (abs(west) <= 360 and abs(east) <= 360 and abs(south) <= 90 and abs(north) <= 90):
        raise InputError(
            f"{label}: {west:g},{south:g},{east:g},{north:g} is not west,south,east,north in degrees; "
            "longitude comes first, and a projected file must state its coordinate system"
        )


def _polygons(geometry: BaseGeometry) -> list[shapely.Polygon]:
    if isinstance(geometry, shapely.Polygon):
        return [] if geometry.is_empty else [shapely.force_2d(geometry)]
    return [polygon for part in getattr(geometry, "geoms", ()) for polygon in _polygons(part)]


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    first_lon = polygon.exterior.coords[0][0]

    def nearest_turn(points: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [points[:, 0] - 360 * np.round((points[:, 0] - first_lon) / 360), points[:, 1]]
        )

    return shapely.transform(polygon, nearest_turn)


def _cut(polygons: list[shapely.Polygon]) -> BaseGeometry:
    whole = shapely.union_all(
        [part for polygon in polygons for part in _polygons(shapely.make_valid(polygon))]
    )
    if whole.is_empty or (whole.bounds[0] >= -180 and whole.bounds[2] <= 180):
        return whole
    globe = shapely.box(-180, -90, 180, 90)
    turns = [translate(whole, shift).intersection(globe) for shift in (-360, 0, 360)]
    return shapely.union_all(_polygons(shapely.GeometryCollection(turns)))
