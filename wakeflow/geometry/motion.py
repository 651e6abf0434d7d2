"""What Doppler does to a ship: its speed from the azimuth offset, and its ghosts along the track.

A target that recedes from the radar at v is imaged (R / V) v behind its true position along the flight
track. The wake lies still, so its apex marks the true position.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wakeflow.geometry.viewing import LocalGeometry

GRAVITY_MS2 = 9.80665
KNOT_MS = 1852 / 3600
"""Metres a second in a knot."""
# Nearer to the flight track than this, the offset is too small a share of the speed to invert.
LEAST_ANGLE_TO_TRACK_DEG = 15.0


@dataclass(frozen=True)
class Speed:
    """A speed over ground, or the reason why there is none."""

    speed_ms: float | None = None
    sigma_ms: float | None = None
    reason: str | None = None


def max_offset_m(geometry: LocalGeometry, max_speed_ms: float) -> float | None:
    """How far from its wake a ship is imaged when it runs along the look direction."""
    if geometry.range_over_velocity_s is None or geometry.incidence_deg is None:
        return None
    return geometry.range_over_velocity_s * math.sin(math.radians(geometry.incidence_deg)) * max_speed_ms


def azimuth_offset_m(geometry: LocalGeometry, rows: float, cols: float) -> float | None:
    """The part along the flight direction of a step in the image."""
    if geometry.azimuth_bearing_deg is None:
        return None
    east_m, north_m = geometry.to_ground(rows, cols)
    track = math.radians(geometry.azimuth_bearing_deg)
    return east_m * math.sin(track) + north_m * math.cos(track)


def speed_from_offset(
    geometry: LocalGeometry,
    offset_m: float | None,
    offset_sigma_m: float,
    heading_deg: float,
    heading_sigma_deg: float,
) -> Speed:
    """Invert offset = -(R / V) U sin(incidence) cos(heading - look); the offset is imaged minus true."""
    metres_per_ms = max_offset_m(geometry, 1.0)
    if offset_m is None or not metres_per_ms or geometry.look_bearing_deg is None:
        return Speed(reason="no_radar_geometry")
    off_look = math.radians(heading_deg - geometry.look_bearing_deg)
    if abs(math.cos(off_look)) < math.sin(math.radians(LEAST_ANGLE_TO_TRACK_DEG)):
        return Speed(reason="along_track")
    metres_per_ms *= math.cos(off_look)
    speed_ms = -offset_m / metres_per_ms
    if speed_ms <= 0:
        return Speed(reason="impossible_offset")
    from_heading_ms = speed_ms * math.tan(off_look) * math.radians(heading_sigma_deg)
    return Speed(speed_ms, math.hypot(offset_sigma_m / metres_per_ms, from_heading_ms))


def speed_from_wavelength(transverse_wavelength_m: float) -> float:
    """The speed through deep water that makes transverse Kelvin waves this long."""
    return math.sqrt(GRAVITY_MS2 * transverse_wavelength_m / (2 * math.pi))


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
