"""A scene with its detections: an overview, and close-ups of the ships with the clearest wakes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from wakeflow.catalogue.read import Catalogue
from wakeflow.errors import InputError
from wakeflow.geometry.grid import Window
from wakeflow.report.drawing import (
    SHIP_COLOUR,
    Segment,
    arm_legend,
    draw_arms,
    new_figure,
    set_title,
    show_power,
)
from wakeflow.scenes.dataset import product_of
from wakeflow.scenes.product import Product

_OVERVIEW_PX = 1000
_CLOSE_UP_PX = 500
_PIXELS_PER_READ = 16_000_000
_SMALLEST_REACH_PX = 100
_PANEL_IN = 3.0
_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "color": "white",
    "fontweight": "bold",
    "fontsize": 11,
    "path_effects": [withStroke(linewidth=2, foreground="black")],
}
_RING: dict[str, Any] = {
    "marker": "o",
    "markerfacecolor": "none",
    "markeredgecolor": SHIP_COLOUR,
    "linestyle": "",
}


def plot_scene(
    scene: xr.Dataset | Product, detections: Catalogue | pd.DataFrame | None = None, *, close_ups: int = 6
) -> Figure:
    """``detections`` is a catalogue that holds the scene, or a table with ``row`` and ``col``."""
    given, scene = scene, scene if isinstance(scene, Product) else product_of(scene)
    ships, arms = _ships_and_arms(scene, given, detections)
    ranked = (
        ships.sort_values("wake_score", ascending=False, kind="stable") if "wake_score" in ships else ships
    )
    chosen = ranked.head(max(close_ups, 0)).to_dict("records")
    rows = 1 if len(chosen) < 2 else 2 if len(chosen) <= 8 else 3
    columns = math.ceil(len(chosen) / rows)
    height_in = max(rows, 2) * _PANEL_IN + 0.7
    overview_in = float(np.clip((height_in - 1) * scene.shape[1] / scene.shape[0], 3, 10)) + 0.6
    panel_in = _PANEL_IN * (1.8 if rows == 1 else 0.92)
    figure = new_figure(overview_in + columns * panel_in, height_in)
    grid = figure.add_gridspec(rows, columns + 1, width_ratios=[overview_in - 0.6] + [panel_in] * columns)

    overview = figure.add_subplot(grid[:, 0])
    _show_window(overview, scene, Window(0, scene.shape[0], 0, scene.shape[1]), _OVERVIEW_PX)
    draw_arms(overview, [arm for own in arms.values() for arm in own], 1.2, "--")
    overview.plot(ships["col"], ships["row"], markersize=9, markeredgewidth=0.9, **_RING)
    band = "" if scene.co_pol == "unknown" else scene.co_pol
    when = f"{scene.start_time:%Y-%m-%d %H:%M} UTC" if scene.start_time else ""
    set_title(overview, f"{scene.name}\n{band}  {when}".strip(), 9)
    overview.set(xlabel="column", ylabel="row")
    for number, ship in enumerate(chosen):
        overview.annotate(str(number + 1), (ship["col"], ship["row"]), (7, 7), **_LABEL)
        axes = figure.add_subplot(grid[number // columns, 1 + number % columns])
        _close_up(axes, scene, ship, arms.get(ship.get("ship_id", ""), []))
        set_title(axes, f"{number + 1}  {_caption(ship)}", 9)
        axes.set_xlabel(f"table index {ranked.index[number]}", fontsize=8, color="dimgrey", parse_math=False)
    if detections is not None:
        handles = [Line2D([], [], label=f"ship ({len(ships):,})", **_RING), *(arm_legend() if arms else [])]
        figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _ships_and_arms(
    product: Product, given: xr.Dataset | Product, detections: Catalogue | pd.DataFrame | None
) -> tuple[pd.DataFrame, dict[str, list[Segment]]]:
    if detections is None:
        return pd.DataFrame({"row": [], "col": []}), {}
    if isinstance(detections, Catalogue):
        ships, wakes, scene_ids = detections.ships, detections.wakes, detections.scenes["scene_id"]
    elif not isinstance(detections, pd.DataFrame) or not {"row", "col"} <= set(detections.columns):
        raise InputError("detections must be a catalogue, or a table with the columns row and col")
    elif detections.empty or "scene_id" not in detections:
        return detections, {}
    else:
        ships, wakes, scene_ids = detections, pd.DataFrame({"scene_id": []}), detections["scene_id"]
    scene_id, first, step = _place_in_scene(product, given, set(scene_ids))
    ships = pd.DataFrame(ships[ships["scene_id"] == scene_id])
    ships[["row", "col"]] = (ships[["row", "col"]] - first) / step
    ships = ships[ships["row"].between(-1, product.shape[0]) & ships["col"].between(-1, product.shape[1])]
    arms: dict[str, list[Segment]] = {}
    for arm in wakes[wakes["scene_id"] == scene_id].itertuples():
        start, end = (np.array([[arm.start_row, arm.start_col], [arm.end_row, arm.end_col]]) - first) / step
        arms.setdefault(arm.ship_id, []).append((arm.kind, tuple(start), tuple(end)))
    return ships, arms


def _place_in_scene(
    product: Product, given: xr.Dataset | Product, scene_ids: set[str]
) -> tuple[str, np.ndarray, np.ndarray]:
    """The scene that the picture shows, and the picture's first pixel and step within it."""
    if product.scene_id in scene_ids:
        return product.scene_id, np.zeros(2), np.ones(2)
    whole_id = given.attrs.get("scene_id") if isinstance(given, xr.Dataset) else None
    if isinstance(given, xr.Dataset) and whole_id in scene_ids:
        # A slice's coordinates still count the whole scene's pixels.
        first, second = (np.array([given["row"][index], given["col"][index]], float) for index in (0, 1))
        return str(whole_id), first, second - first
    raise InputError(f"the detections have no scene {whole_id or product.scene_id}")


def _close_up(axes: Axes, scene: Product, ship: Mapping[str, Any], arms: list[Segment]) -> None:
    points = np.array([(ship["row"], ship["col"]), *(end for arm in arms for end in arm[1:])])
    reach_px = max(round(0.65 * np.ptp(points, axis=0).max()), _SMALLEST_REACH_PX)
    # Slid back inside the scene, or centred on a scene that is too small for that.
    margin = np.minimum(reach_px, np.array(scene.shape) // 2)
    centre = np.clip((points.min(axis=0) + points.max(axis=0)) / 2, margin, scene.shape - margin)
    row, col = np.rint(centre).astype(int).tolist()
    _show_window(axes, scene, Window(row, row, col, col).grown(reach_px), _CLOSE_UP_PX)
    # Dashes let the wake itself show through.
    draw_arms(axes, arms, 1.5, "--")
    axes.plot(ship["col"], ship["row"], markersize=24, markeredgewidth=0.9, **_RING)
    axes.set(xticks=[], yticks=[])


def _caption(ship: Mapping[str, Any]) -> str:
    known = {key: value for key, value in ship.items() if pd.notna(value)}
    wordings = {"heading_deg": "heading {:.0f}°", "speed_ms": "{:.1f} m/s"}
    if "heading_deg" not in known:
        wordings = {"direction_deg": "wake towards {:.0f}°"}
    parts = [wording.format(known[key]) for key, wording in wordings.items() if key in known]
    if "wake_found" in known and not known["wake_found"]:
        parts = ["no wake"]
    return ", ".join(parts) or f"row {ship['row']:.0f}, column {ship['col']:.0f}"


def _show_window(axes: Axes, scene: Product, window: Window, size_px: int) -> None:
    """Average to at most ``size_px`` across, a band of rows at a time, so that any scene fits in memory."""
    height, width = window.shape
    step = max(min(math.ceil(max(height, width) / size_px), height, width), 1)
    rows_per_read = max(_PIXELS_PER_READ // (width * step), 1) * step
    last_row, last_col = window.row1 - height % step, window.col1 - width % step
    bands = []
    for row in range(window.row0, last_row, rows_per_read):
        band = Window(row, min(row + rows_per_read, last_row), window.col0, last_col)
        power = scene.read(band, denoise=False)
        bands.append(power.reshape(-1, step, power.shape[1]).mean(1).reshape(-1, width // step, step).mean(2))
    show_power(
        axes, np.concatenate(bands), (window.row0 + (step - 1) / 2, window.col0 + (step - 1) / 2), step
    )
