"""The table of what was simulated."""

from typing import Any

import pandas as pd

from wakeflow.simulation.description import Ship

_COLUMNS = (
    "row col true_row true_col heading_deg speed_ms length_m beam_m has_wake direction_deg azimuth_offset_m"
).split()


def truth_row(ship: Ship, imaged: tuple[float, float], direction_deg: float, offset_m: float) -> list[Any]:
    length_m, beam_m, _ = ship.hull_m
    motion = (ship.heading_deg % 360, ship.speed_ms)
    wake = (ship.has_wake, direction_deg if ship.has_wake else float("nan"))
    return [*imaged, ship.row, ship.col, *motion, length_m, beam_m, *wake, offset_m]


def truth_table(rows: list[list[Any]]) -> pd.DataFrame:
    """One row for each ship: ``row`` and ``col`` are where it is imaged."""
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS, float) | {"has_wake": bool})
