"""The table of ships: candidates in search pixels become rows in image pixels, metres and bearings."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from wakeflow.geometry.motion import find_ghosts
from wakeflow.geometry.viewing import LocalGeometry
from wakeflow.ships.candidates import Candidate
from wakeflow.ships.cfar import SearchPlan

HULL_COLUMNS = ("length_px", "width_px", "axis_deg", "length_m", "width_m", "hull_axis_deg", "peak_db")


def tabulate_ships(
    ships: Iterable[Candidate],
    plan: SearchPlan,
    shape: tuple[int, int],
    spacing_m: tuple[float, float] | None,
    geometry_at: Callable[[float, float], LocalGeometry | None],
) -> pd.DataFrame:
    """One row a ship, sorted by row and column. What is unknown is NaN."""
    placed = sorted(((_centre(ship, plan, shape), ship) for ship in ships), key=lambda pair: pair[0])
    geometries = [geometry_at(*centre) for centre, _ in placed]
    table = pd.DataFrame(
        [
            {"row": centre[0], "col": centre[1], **describe_hull(ship, plan, spacing_m, geometry)}
            for (centre, ship), geometry in zip(placed, geometries, strict=True)
        ],
        columns=["row", "col", *HULL_COLUMNS],
        dtype=float,
    )
    raised = {
        "ghost": find_ghosts(table[["row", "col"]].to_numpy(), table["peak_db"].to_numpy(), geometries),
        "hull_cut": _is_cut(table, shape),
    }
    flags = [",".join(name for name in raised if raised[name][index]) for index in range(len(table))]
    return table.assign(flags=pd.Series(flags, dtype=str))


def describe_hull(
    ship: Candidate, plan: SearchPlan, spacing_m: tuple[float, float] | None, geometry: LocalGeometry | None
) -> dict[str, Any]:
    """The hull columns of one ship, with None for what the image's metadata cannot give."""
    hull = ship.hull
    length_px, width_px = hull.length_px * plan.step_px, hull.width_px * plan.step_px
    columns: dict[str, Any] = dict.fromkeys(HULL_COLUMNS)
    columns.update(length_px=length_px, width_px=width_px, axis_deg=hull.axis_deg)
    if ship.peak_power > 0:
        columns["peak_db"] = 10 * math.log10(ship.peak_power)
    if geometry is not None:
        columns["hull_axis_deg"] = geometry.bearing_deg(hull.axis_deg) % 180
        spacing_m = geometry.pixel_spacing_m
    if spacing_m is not None:
        axis = math.radians(hull.axis_deg)
        along_m = math.hypot(spacing_m[0] * math.cos(axis), spacing_m[1] * math.sin(axis))
        columns.update(length_m=length_px * along_m, width_m=width_px * spacing_m[0] * spacing_m[1] / along_m)
    return columns


def _centre(ship: Candidate, plan: SearchPlan, shape: tuple[int, int]) -> tuple[float, float]:
    row, col = (
        min(max((seed + offset + 0.5) * plan.step_px - 0.5, 0.0), size - 1.0)
        for seed, offset, size in zip(ship.seed, (ship.hull.row, ship.hull.col), shape, strict=True)
    )
    return row, col


def _is_cut(table: pd.DataFrame, shape: tuple[int, int]) -> np.ndarray:
    """Whether each hull reaches the edge of the image, so that its length is only a lower bound."""
    axis = np.radians(table["axis_deg"].to_numpy())
    parts = np.abs([np.cos(axis), np.sin(axis)])
    extents = (table["length_px"].to_numpy() * parts + table["width_px"].to_numpy() * parts[::-1]) / 2
    centres = table[["row", "col"]].to_numpy().T
    return ((centres - extents < 0.5) | (centres + extents > np.array(shape)[:, None] - 1.5)).any(axis=0)
