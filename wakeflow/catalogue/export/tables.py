"""Write a catalogue's tables as one file, in the format that the file's extension names."""

import json
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd
import shapely

from wakeflow.catalogue.attempt import ATTEMPTS_FOLDER, TILES_FOLDER
from wakeflow.catalogue.export.kml import kml
from wakeflow.catalogue.journal.log import FOLDER
from wakeflow.catalogue.schema import SCHEMAS, to_arrow, to_geoparquet
from wakeflow.errors import InputError, redact
from wakeflow.io.store import Store

_FORMULA_AT_START = r"^(?=\s*[=+\-@]|[\t\r\n])"
# A spreadsheet that is set to semicolons starts a cell after each.
_FORMULA_WITHIN = r"(?<=[;\r\n])(?=[ \"]*[=+\-@])"


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with an apostrophe before whatever would start a formula."""
    safe = table.copy()
    for column in safe.select_dtypes(["object", "string"]):
        text = safe[column].astype("string[python]")
        for pattern in (_FORMULA_AT_START, _FORMULA_WITHIN):
            text = text.str.replace(pattern, "'", regex=True)
        safe[column] = text
    return safe


if TYPE_CHECKING:
    from wakeflow.catalogue.read import Catalogue

Layers = Mapping[str, gpd.GeoDataFrame]

_TILE_EXTENSIONS = (".tif", ".tiff")
_LAYERED_EXTENSIONS = (".gpkg", ".kml")


def export(catalogue: "Catalogue", path: str | os.PathLike[str], table: str | None = None) -> dict[str, int]:
    """Returns the number of rows or tiles written, by name. A file appears whole or not at all."""
    url = os.fspath(path)
    url = url if "://" in url else Path(url).expanduser().absolute().as_posix()
    folder, _, name = url.rpartition("/")
    extension = PurePosixPath(name).suffix.lower()
    if extension not in (*_ENCODERS, *_TILE_EXTENSIONS):
        known = ", ".join([*_ENCODERS, *_TILE_EXTENSIONS])
        raise InputError(f"{redact(path)}: the extension must be one of {known}")
    if table not in (None, *SCHEMAS):
        raise InputError(f"there is no table {table!r}; choose from {', '.join(SCHEMAS)}")
    if extension in _TILE_EXTENSIONS:
        from wakeflow.catalogue.export.geotiff import export_tiles

        return {"tiles": export_tiles(catalogue, destination(catalogue, url[: -len(extension)]))}
    store = destination(catalogue, folder or "/")
    names = [table] if table else list(SCHEMAS) if extension in _LAYERED_EXTENSIONS else ["ships"]
    layers = {layer: getattr(catalogue, layer) for layer in names}
    store.put(name, _ENCODERS[extension](layers))
    return {layer: len(rows) for layer, rows in layers.items()}


def destination(catalogue: "Catalogue", folder: str) -> Store:
    """A folder to write to. It gets the storage options, unless they are for another kind of store."""
    own = catalogue._store
    scheme, is_url, _ = own.url.partition("://")
    shares_options = "://" in folder and (not is_url or folder.startswith(f"{scheme}://"))
    store = Store(folder, own.storage_options if shares_options else None)
    for reserved in (*SCHEMAS, TILES_FOLDER, ATTEMPTS_FOLDER, FOLDER):
        if f"{_resolved(store.url)}/".startswith(f"{_resolved(own.url)}/{reserved}/"):
            raise InputError(f"{store.name} is part of the catalogue itself: write somewhere else")
    return store


def _resolved(url: str) -> str:
    return url if "://" in url else Path(url).resolve().as_posix()


def _plain(rows: gpd.GeoDataFrame) -> pd.DataFrame:
    """Without geometry, and with times as ISO 8601 text."""
    plain = pd.DataFrame(rows.drop(columns="geometry"))
    for column in plain.select_dtypes("datetimetz"):
        plain[column] = plain[column].dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    return plain


def _csv(layers: Layers) -> bytes:
    ((name, rows),) = layers.items()
    plain = without_formulas(_plain(rows))
    if name == "ships":
        plain.insert(3, "lon", rows.geometry.x)
        plain.insert(4, "lat", rows.geometry.y)
    else:
        plain["geometry"] = shapely.to_wkt(rows.geometry.to_numpy(), rounding_precision=7)
    text = plain.to_csv(index=False, lineterminator="\r\n")
    # Excel needs the byte-order mark to read UTF-8; some other programs trip over it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _geojson(layers: Layers) -> bytes:
    (rows,) = layers.values()
    properties = _plain(rows).to_json(orient="records", lines=True, double_precision=12).split("\n")
    # RFC 7946 wants outer rings counter-clockwise.
    shapes = shapely.to_geojson(shapely.orient_polygons(rows.geometry.to_numpy()))
    features = ",\n".join(
        f'{{"type":"Feature","geometry":{shape or "null"},"properties":{values}}}'
        for shape, values in zip(shapes, properties, strict=False)
    )
    return (
        f'{{"type":"FeatureCollection","name":{json.dumps(*layers)},"features":[\n{features}\n]}}\n'.encode()
    )


def _geopackage(layers: Layers) -> bytes:
    kinds = {"ships": "Point", "wakes": "MultiLineString", "scenes": "MultiPolygon"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export.gpkg")
        for name, rows in layers.items():
            rows.to_file(
                path,
                layer=name,
                engine="pyogrio",
                geometry_type=kinds[name],
                promote_to_multi=name != "ships",
                # Older QGIS warns about the newest version.
                dataset_options={"VERSION": "1.3"},
            )
        return path.read_bytes()


def _geoparquet(layers: Layers) -> bytes:
    ((name, rows),) = layers.items()
    return to_geoparquet(to_arrow(name, rows), {})


def _kml(layers: Layers) -> bytes:
    return kml({name: (_plain(rows), rows.geometry.to_numpy()) for name, rows in layers.items()})


_ENCODERS: dict[str, Callable[[Layers], bytes]] = {
    ".csv": _csv,
    ".geojson": _geojson,
    ".json": _geojson,
    ".gpkg": _geopackage,
    ".kml": _kml,
    ".parquet": _geoparquet,
    ".geoparquet": _geoparquet,
}
