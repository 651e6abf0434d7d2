"""Parquet, GeoJSON and other vector files. A feature's centre stands in for missing ``lon`` and ``lat``."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyproj
import shapely
from shapely.geometry import shape

from wakeflow.errors import InputError
from wakeflow.io.tables.columns import Cells, Column, locate, wants_position

_SHAPEFILE = b"\0\0\x27\x0a"
VECTOR_SIGNATURES = (_SHAPEFILE, b"SQLite f", b"fgb\x03", b"PK")
_BATCH_ROWS = 250_000
_MAX_WHOLE_BYTES = 256 << 20


def parquet_cells(file: IO[bytes], columns: Sequence[Column]) -> Iterator[Cells]:
    """Batches of a Parquet file, reading only the wanted columns."""
    parquet = pq.ParquetFile(file)
    headings = parquet.schema_arrow.names
    sources = {name: headings[position] for name, position in locate(columns, headings).items()}
    geo = json.loads((parquet.schema_arrow.metadata or {}).get(b"geo", b"{}"))
    geometry = geo.get("primary_column") if wants_position(columns, sources) else None
    wanted = sorted({*sources.values(), *([geometry] if geometry else [])})
    batches = parquet.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False)
    first = 1
    for batch in batches if parquet.metadata.num_rows else [parquet.read(wanted)]:
        values = pd.DataFrame({name: batch[source].to_pandas() for name, source in sources.items()})
        if geometry:
            described = geo["columns"][geometry]
            if described.get("encoding") == "point":
                points = shapely.points(*(part.to_numpy(False) for part in batch[geometry].flatten()[:2]))
            else:
                points = shapely.from_wkb(np.asarray(batch[geometry]))
            values["lon"], values["lat"] = _centres(points, described.get("crs"))
        values.index = pd.RangeIndex(first, first + len(values))
        first += len(values)
        yield Cells(values, headings)


def geojson_cells(blocks: Iterator[bytes], columns: Sequence[Column]) -> Iterator[Cells]:
    """The one batch of a GeoJSON file."""
    text = bytearray()
    for block in blocks:
        text += block
        if len(text) > _MAX_WHOLE_BYTES:
            raise InputError(f"GeoJSON is limited to {_MAX_WHOLE_BYTES >> 20} MB; use GeoParquet or CSV")
    try:
        document = json.loads(text)
        features = _features(document)
        records = pd.DataFrame([dict(feature.get("properties") or {}) for feature in features], dtype=object)
        points = [shape(feature["geometry"]) if feature.get("geometry") else None for feature in features]
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"it is not valid GeoJSON ({error})") from error
    yield _feature_cells(records, np.array(points, object), crs, columns)


def vector_cells(file: IO[bytes], columns: Sequence[Column]) -> Iterator[Cells]:
    """A batch for each layer of a GeoPackage, shapefile, KML or FlatGeobuf file that may hold ships.

    That is the layer named ships; or else the layers of points; or else all that have geometries.
    """
    import pyogrio  # slow to import, and seldom needed

    file.seek(0)
    source: str | bytes = file.read(_MAX_WHOLE_BYTES + 1)
    if len(source) > _MAX_WHOLE_BYTES:
        raise InputError(f"a vector file is limited to {_MAX_WHOLE_BYTES >> 20} MB; use GeoParquet or CSV")
    if source[:4] == _SHAPEFILE and not os.path.isfile(source := str(getattr(file, "name", ""))):  # noqa: PTH113
        raise InputError("a shapefile that is not on this machine must be zipped with the files beside it")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL misses the suffix of a file in memory
            kinds = {name: kind for name, kind in pyogrio.list_layers(source) if kind}
            names = [name for name in kinds if name.lower() == "ships"]
            names = names or [name for name, kind in kinds.items() if "Point" in kind] or list(kinds)
            layers = [pyogrio.read_dataframe(source, layer=name) for name in names]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"it is not a readable vector file ({error})") from error
    if not layers:
        raise InputError("it has no layer with geometries")
    for layer in layers:
        yield _feature_cells(layer.drop(columns="geometry"), layer.geometry.to_numpy(), layer.crs, columns)


def wkt_centres(text: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The centres of geometries in WKT; NaN for what is not one."""
    text = text.str.replace("^SRID=4326;", "", regex=True)
    # GEOS would overflow its stack on deep nesting, which only collections allow.
    text = text.mask(text.str.contains("collection", case=False, na=False))
    return _centres(shapely.from_wkt(text.to_numpy(object, na_value=None), on_invalid="ignore"), None)


def _feature_cells(records: pd.DataFrame, shapes: np.ndarray, crs: Any, columns: Sequence[Column]) -> Cells:
    headings = list(records.columns)
    positions = locate(columns, headings)
    values = pd.DataFrame({name: records.iloc[:, at] for name, at in positions.items()}, range(len(shapes)))
    if wants_position(columns, positions):
        values["lon"], values["lat"] = _centres(shapes, crs)
    values.index += 1
    return Cells(values, headings)


def _features(document: dict[str, Any]) -> list[dict[str, Any]]:
    if document["type"] == "FeatureCollection":
        return list(document["features"])
    return [document if document["type"] == "Feature" else {"geometry": document}]


def _centres(geometries: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    centres = shapely.centroid(np.where(shapely.is_empty(geometries), np.array(None), geometries))
    x, y = shapely.get_x(centres), shapely.get_y(centres)
    if crs is None:
        return x, y
    try:
        return pyproj.Transformer.from_crs(pyproj.CRS(crs), "OGC:CRS84", always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"its coordinate system is unknown ({error})") from error
