"""The table of what was simulated."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from wakeflow.simulation.description import Ship


@dataclass(frozen=True)
class ShipTruth:
    row: float
    """Where the hull is imaged."""
    col: float
    true_row: float
    true_col: float
    heading_deg: float
    speed_ms: float
    length_m: float
    beam_m: float
    has_wake: bool
    direction_deg: float
    azimuth_offset_m: float


def truth_row(ship: Ship, imaged: tuple[float, float], direction_deg: float, offset_m: float) -> ShipTruth:
    length_m, beam_m, _ = ship.hull_m
    motion = (ship.heading_deg % 360, ship.speed_ms)
    wake = (ship.has_wake, direction_deg if ship.has_wake else np.nan)
    return ShipTruth(*imaged, ship.row, ship.col, *motion, length_m, beam_m, *wake, offset_m)


def truth_table(rows: list[ShipTruth]) -> pd.DataFrame:
    types = {field.name: field.type for field in fields(ShipTruth)}
    return pd.DataFrame(rows, columns=list(types)).astype(types)
