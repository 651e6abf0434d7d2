"""The report: one HTML file with its code and data inside, and a picture of each tile beside it."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import shapely
from xstatic.pkg import leaflet

from wakeflow._version import __version__
from wakeflow.catalogue.export.tables import destination
from wakeflow.catalogue.read import Catalogue
from wakeflow.catalogue.summary import summary_lines
from wakeflow.errors import InputError
from wakeflow.io.store import Store
from wakeflow.plots.chart import Chart, unwrapped
from wakeflow.plots.drawing import ARM_COLOURS, ARM_NAMES, tile_jpeg
from wakeflow.report.plots import chart_of

MAX_SHIPS = 50_000

_PAGE, _PICTURES = "index.html", "ship-tiles"
_PICTURE_NAME = re.compile(r"\d+\.jpg")
_SIGNATURE = b'<meta name="generator" content="wakeflow'
_SHIP_COLUMNS = (
    *("ship_id", "scene_id", "name", "row", "col", "length_m", "width_m"),
    *("wake_found", "wake_score", "flags"),
    *("heading_deg", "heading_sigma_deg", "direction_deg", "speed_ms", "speed_sigma_ms", "kelvin_speed_ms"),
    *("azimuth_offset_m", "true_lon", "true_lat"),
    *("mmsi", "ais_status", "ais_name", "ais_distance_m", "ais_course_deg", "ais_speed_ms"),
)


def write_report(
    catalogue: Catalogue,
    folder: str | os.PathLike[str],
    progress: Callable[[Sequence[Any]], Iterable[Any]] = iter,
) -> str:
    """Write the page, replacing an earlier report but nothing else, and return its path."""
    store = destination(catalogue, os.fspath(folder))
    summary = catalogue._summary()
    if (count := summary["ships"]) > MAX_SHIPS:
        raise InputError(
            f"a report holds at most {MAX_SHIPS:,} ships, and {count:,} are selected: "
            "narrow it with --bbox, --start, --end or --scene"
        )
    _clear_earlier_report(store)
    chart = chart_of(catalogue)
    ships = _ships(catalogue, chart)
    for _, rows in progress(list(catalogue.ships.groupby("scene_id").indices.items())):
        for number in rows.tolist():
            _add_picture(catalogue, store, ships[number], number)
    data = {
        "title": PurePosixPath(catalogue._store.name).name,
        "summary": summary_lines(summary),
        "errors": summary["errors"],
        "armKinds": {kind: {"name": ARM_NAMES[kind], "colour": ARM_COLOURS[kind]} for kind in ARM_COLOURS},
        "ships": ships,
        "map": chart and _map(chart),
    }
    store.put(_PAGE, _html(data).encode())
    return f"{store.name}/{_PAGE}"


def _clear_earlier_report(store: Store) -> None:
    """The page goes first, so that it never shows the pictures of other ships."""
    if store.exists(_PAGE) and _SIGNATURE not in store.read(_PAGE):
        raise InputError(f"{store.name}/{_PAGE} is not a wakeflow report: choose another folder")
    store.remove(_PAGE)
    store.map(
        store.remove,
        [f"{_PICTURES}/{name}" for name in store.names(_PICTURES) if _PICTURE_NAME.fullmatch(name)],
    )


def _ships(catalogue: Catalogue, chart: Chart | None) -> list[dict[str, Any]]:
    """What is unknown is left out."""
    table = pd.DataFrame(catalogue.ships[list(_SHIP_COLUMNS)])
    table["time"] = catalogue.ships["time"].dt.strftime("%Y-%m-%d %H:%M:%S")
    lines: Iterable[shapely.Geometry | None] = catalogue.wakes.geometry.to_numpy()
    if chart:
        table[["lon", "lat"]] = chart.ships
        # An arm may reach a little beyond the westernmost ship.
        lines = unwrapped(np.asarray(lines), chart.bounds[0] - 1)
    records = json.loads(table.to_json(orient="records", double_precision=5))
    ships: list[dict[str, Any]] = [
        {key: value for key, value in ship.items() if value is not None} | {"arms": []} for ship in records
    ]
    by_id = {ship["ship_id"]: ship for ship in ships}
    for arm, line in zip(catalogue.wakes.itertuples(), lines, strict=True):
        by_id[arm.ship_id]["arms"].append(
            {
                "kind": arm.kind,
                "f_index": round(arm.f_index, 3) if np.isfinite(arm.f_index) else None,
                "ends": _rounded([(arm.start_row, arm.start_col), (arm.end_row, arm.end_col)], 1),
                "line": line and _lat_lon(line),
            }
        )
    return ships


def _add_picture(catalogue: Catalogue, store: Store, ship: dict[str, Any], number: int) -> None:
    tile = catalogue._scene_tiles(ship["scene_id"]).tile(ship["ship_id"])
    if tile:
        store.put(f"{_PICTURES}/{number}.jpg", tile_jpeg(tile.image, tile.mask))
        top, left = tile.to_image((-0.5, -0.5))
        height, width = (size * tile.step_px for size in tile.image.shape)
        ship["tile"] = {"url": f"{_PICTURES}/{number}.jpg", "box": [left, top, width, height]}


def _map(chart: Chart) -> dict[str, Any]:
    west, south, east, north = chart.bounds
    land = chart.land(max(east - west, north - south, 4))
    return {
        "bounds": [[south, west], [north, east]],
        "land": [[_lat_lon(ring, 3) for ring in shapely.get_rings(part)] for part in shapely.get_parts(land)],
        "footprints": [
            [_lat_lon(ring) for ring in shapely.get_rings(part)]
            for part in shapely.get_parts(chart.footprints)
        ],
    }


def _lat_lon(shape: shapely.Geometry, digits: int = 5) -> list[Any]:
    return _rounded(shapely.get_coordinates(shape)[:, ::-1], digits)


def _rounded(values: Any, digits: int) -> list[Any]:
    return list(np.round(values, digits).tolist())


def _html(data: dict[str, Any]) -> str:
    def asset(*names: str) -> str:
        return "\n".join((files("wakeflow.report") / "assets" / name).read_text("utf-8") for name in names)

    script, style = (Path(leaflet.BASE_DIR, f"leaflet.{kind}").read_text("utf-8") for kind in ("js", "css"))
    parts = {
        "version": __version__,
        "styles": style + asset("report.css"),
        # With no "<" left, no name can end the script element that holds the data.
        "data": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        "leaflet": script.partition("//# sourceMappingURL")[0],
        "code": asset("format.js", "map.js", "table.js", "detail.js", "report.js"),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], asset("report.html"))
