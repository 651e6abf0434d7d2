"""Azimuth ambiguities: faint copies of a bright target, at multiples of a fixed distance along the track."""

import math
from collections.abc import Sequence

import numpy as np

from wakeflow.physics.geometry import LocalGeometry

_ORDERS = 3
_MIN_DIMMING_DB = 10.0
_RANGE_TOLERANCE_M = 200.0
# Observed ghosts lie up to 3% beyond the computed spacing, and they are smeared.
_SPACING_TOLERANCE = 0.03
_SMEAR_M = 100.0


def find_ghosts(
    positions_px: np.ndarray, peak_db: np.ndarray, geometries: Sequence[LocalGeometry | None]
) -> np.ndarray:
    """Which targets lie at an ambiguity of a much brighter one. Each has its own sub-swath's geometry."""
    is_ghost = np.zeros(len(peak_db), bool)
    for source, geometry in enumerate(geometries):
        if geometry is None or geometry.ghost_spacing_m is None or geometry.azimuth_bearing_deg is None:
            continue
        steps = positions_px - positions_px[source]
        east, north = (steps @ np.array([geometry.row_step_m, geometry.col_step_m])).T
        bearing = math.radians(geometry.azimuth_bearing_deg)
        along = np.abs(east * math.sin(bearing) + north * math.cos(bearing))
        across = np.abs(east * math.cos(bearing) - north * math.sin(bearing))
        expected = np.clip(np.rint(along / geometry.ghost_spacing_m), 1, _ORDERS) * geometry.ghost_spacing_m
        is_ghost |= (
            (np.abs(along - expected) <= _SPACING_TOLERANCE * expected + _SMEAR_M)
            & (across <= _RANGE_TOLERANCE_M)
            & (peak_db <= peak_db[source] - _MIN_DIMMING_DB)
        )
    return is_ghost
