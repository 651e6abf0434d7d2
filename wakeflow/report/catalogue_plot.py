"""A catalogue's map."""

import math
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from shapely.plotting import patch_from_polygon

from wakeflow.catalogue.read import Catalogue
from wakeflow.report.chart import Chart
from wakeflow.report.drawing import new_figure, set_title

_SEA, _LAND, _COAST, _FOOTPRINT, _GREY = "#e8f1f8", "#e7e2d4", "#a8a08a", "#3b82f6", "#475569"


def plot_catalogue(catalogue: Catalogue) -> Figure:
    """Ships of images without georeferencing are left out, or drawn in pixels if there are no others."""
    ships, chart = catalogue.ships, Chart.of(catalogue)
    figure = new_figure(8.5, _height_in(chart) if chart else 7)
    axes = figure.add_subplot()
    if chart:
        _draw_chart(axes, chart)
        positions, headings_deg = chart.ships, ships["heading_deg"].to_numpy()
    else:
        axes.set(xlabel="column", ylabel="row", aspect="equal", adjustable="datalim", facecolor=_SEA)
        axes.invert_yaxis()
        positions, headings_deg = ships[["col", "row"]].to_numpy(), ships["direction_deg"].to_numpy() + 180
    if (unmatched := ships["ais_status"].isin(["unmatched"]).to_numpy()).any():
        axes.plot(
            *positions[unmatched].T, "o", color="#dc2626", fillstyle="none", ms=12, label="no AIS match"
        )
    _draw_ships(figure, axes, positions, headings_deg, ships["speed_ms"].to_numpy())
    unplaced = int(np.isnan(positions[:, 0]).sum())
    title = f"Ships: {len(ships):,}, with a wake: {int(ships['wake_found'].sum()):,}"
    set_title(axes, title + (f", not georeferenced: {unplaced:,}" if unplaced else ""), 11)
    return figure


def _height_in(chart: Chart) -> float:
    west, south, east, north = chart.bounds
    width, height = (east - west) * math.cos(math.radians((south + north) / 2)), north - south
    margin = max(0.16 * max(width, height), 0.04)
    return min(1.3 + 6.7 * (height + margin) / (width + margin), 8)


def _draw_chart(axes: Axes, chart: Chart) -> None:
    west, south, east, north = chart.bounds
    margin_deg = max(0.08 * max(east - west, north - south), 0.02)
    land = chart.land(2 * margin_deg)
    if not land.is_empty:
        axes.add_patch(patch_from_polygon(land, facecolor=_LAND, edgecolor=_COAST, linewidth=0.5))
    outlines = [
        shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(chart.footprints))
    ]
    axes.add_collection(LineCollection(outlines, colors=_FOOTPRINT, linewidths=0.7, alpha=0.6))
    axes.set(
        xlim=(west - margin_deg, east + margin_deg),
        ylim=(max(south - margin_deg, -90), min(north + margin_deg, 90)),
        aspect=1 / max(math.cos(math.radians((south + north) / 2)), 0.05),
        xlabel="longitude (°)",
        ylabel="latitude (°)",
        facecolor=_SEA,
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda lon, _: f"{lon - 360 * (lon > 180):g}"))
    axes.ticklabel_format(axis="y", useOffset=False)


def _draw_ships(
    figure: Figure, axes: Axes, positions: np.ndarray, headings_deg: np.ndarray, speeds_ms: np.ndarray
) -> None:
    placed = np.isfinite(positions[:, 0])
    moving, timed = placed & np.isfinite(headings_deg), np.isfinite(speeds_ms)
    length_in = 0.3 if placed.sum() < 200 else 0.13
    axes.plot(*positions[placed & ~moving].T, "o", color=_GREY, markersize=12 * length_in, label="no heading")
    # In inches, so that an arrow keeps its true angle whatever the axes' units.
    arrow: dict[str, Any] = {
        "units": "inches",
        "scale_units": "inches",
        "scale": 1 / length_in,
        "width": length_in / 12,
    }
    east, north = np.sin(np.radians(headings_deg)), np.cos(np.radians(headings_deg))
    if (chosen := moving & ~timed).any():
        axes.quiver(*positions[chosen].T, east[chosen], north[chosen], color=_GREY, zorder=3, **arrow)
        axes.plot([], [], marker=r"$\rightarrow$", markersize=11, color=_GREY, linestyle="", label="no speed")
    if (chosen := moving & timed).any():
        colours: dict[str, Any] = {"cmap": "plasma", "norm": Normalize(0, max(15, speeds_ms[chosen].max()))}
        arrows = axes.quiver(
            *positions[chosen].T, east[chosen], north[chosen], speeds_ms[chosen], zorder=4, **colours, **arrow
        )
        figure.colorbar(arrows, label="speed (m/s)", shrink=0.6)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
