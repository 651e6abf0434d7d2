"""Parquet, GeoParquet and GeoJSON. A feature's centre stands in for missing ``lon`` and ``lat`` columns."""

import json
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyproj
import shapely
from shapely.geometry import shape

from wakeflow.errors import InputError
from wakeflow.io.tables.columns import Column, check_headings, locate
from wakeflow.io.tables.delimited import Cells

_BATCH_ROWS = 250_000
_MAX_JSON_BYTES = 256 << 20


def parquet_cells(file: IO[bytes], columns: Sequence[Column]) -> Iterator[Cells]:
    """Batches of a Parquet file, reading only the wanted columns."""
    parquet = pq.ParquetFile(file)
    headings = parquet.schema_arrow.names
    sources = {name: headings[position] for name, position in locate(columns, headings).items()}
    geo = json.loads((parquet.schema_arrow.metadata or {}).get(b"geo", b"{}"))
    geometry = geo.get("primary_column") if _wants_position(columns, sources) else None
    check_headings(columns, [*sources, *(("lon", "lat") if geometry else ())], headings)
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
        if len(text) > _MAX_JSON_BYTES:
            raise InputError(f"GeoJSON is limited to {_MAX_JSON_BYTES >> 20} MB; use GeoParquet or CSV")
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
    headings = list(records.columns)
    positions = locate(columns, headings)
    values = pd.DataFrame({name: records.iloc[:, at] for name, at in positions.items()}, range(len(features)))
    if _wants_position(columns, positions):
        values["lon"], values["lat"] = _centres(np.array(points, object), crs)
    check_headings(columns, list(values.columns), headings)
    values.index += 1
    yield Cells(values, headings)


def _features(document: dict[str, Any]) -> list[dict[str, Any]]:
    if document["type"] == "FeatureCollection":
        return list(document["features"])
    return [document if document["type"] == "Feature" else {"geometry": document}]


def _wants_position(columns: Sequence[Column], found: dict[str, Any]) -> bool:
    return {"lon", "lat"} <= {column.name for column in columns} and not {"lon", "lat"} <= set(found)


def _centres(geometries: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    centres = shapely.centroid(np.where(shapely.is_empty(geometries), np.array(None), geometries))
    x, y = shapely.get_x(centres), shapely.get_y(centres)
    if crs is None:
        return x, y
    try:
        return pyproj.Transformer.from_crs(pyproj.CRS(crs), "OGC:CRS84", always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"its coordinate system is unknown ({error})") from error
