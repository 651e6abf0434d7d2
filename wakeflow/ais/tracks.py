"""Where each vessel was at one moment, and how well that is known.

Positions and velocities are Earth-fixed vectors, so the antimeridian and the poles need no care.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wakeflow.geometry.earth import local_axes, to_xyz

_FASTEST_MS = 50.0
_JITTER_M = 200.0
_REPORTED_SIGMA_MS = 0.3
_UNKNOWN_SIGMA_MS = 5.0
# How quickly an unobserved vessel's velocity drifts, in m/s per second.
_DRIFT_MS2 = 1e-3


@dataclass(frozen=True)
class Tracks:
    """One entry a vessel."""

    mmsi: np.ndarray
    name: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    """NaN where it is unknown."""
    position_sigma_m: np.ndarray
    velocity_sigma_ms: np.ndarray


def tracks_at(reports: pd.DataFrame, time_s: float) -> Tracks:
    """Interpolate between the reports on either side of a time, or reckon from the nearest one.

    ``reports`` are sorted by vessel and time, one for each.
    """
    reports = reports[~_is_stray(reports)]
    mmsi, since_s = reports["mmsi"].to_numpy(), time_s - reports["time_s"].to_numpy()
    position = to_xyz(reports["lon"], reports["lat"])
    velocity = _velocities(reports, position)
    vessels, first, count = np.unique(mmsi, return_index=True, return_counts=True)
    n_before = np.add.reduceat((since_s >= 0).astype(int), first)
    before, after = first + np.maximum(n_before - 1, 0), first + np.minimum(n_before, count - 1)
    nearest = np.where(np.abs(since_s[before]) <= np.abs(since_s[after]), before, after)

    age_s = np.abs(since_s[nearest])
    now_velocity = velocity[nearest]
    now_position = position[nearest] + np.nan_to_num(now_velocity) * since_s[nearest, None]
    span_s = since_s[before] - since_s[after]
    between = (span_s > 0) & ~_is_jump(position[after] - position[before], span_s)
    start, end = before[between], after[between]
    now_position[between], now_velocity[between] = _interpolate(
        position[start], velocity[start], position[end], velocity[end], since_s[start], span_s[between]
    )
    # Reports on both sides hold a track much more tightly than one does.
    age_s[between] = since_s[start] * -since_s[end] / span_s[between] / 2
    is_known = np.isfinite(now_velocity[:, 0])
    velocity_sigma = np.where(is_known, _REPORTED_SIGMA_MS + _DRIFT_MS2 * age_s, _UNKNOWN_SIGMA_MS)
    names = reports["name"].to_numpy(object, na_value=None)[nearest]
    return Tracks(vessels, names, now_position, now_velocity, velocity_sigma * age_s, velocity_sigma)


def _interpolate(
    start: np.ndarray,
    start_velocity: np.ndarray,
    end: np.ndarray,
    end_velocity: np.ndarray,
    since_s: np.ndarray,
    span_s: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A cubic through both reports and along both courses, which follows a turn."""
    share, span = (since_s / span_s)[:, None], span_s[:, None]
    chord = (end - start) / span
    leaving, arriving = np.nan_to_num(start_velocity - chord), np.nan_to_num(end_velocity - chord)
    bend = share * (1 - share) * ((1 - share) * leaving - share * arriving) * span
    # The cubic's own slope would magnify the noise of two close positions; the reported velocities do not.
    velocity = chord + (1 - share) * leaving + share * arriving
    turned = chord + (1 - share) * (1 - 3 * share) * leaving + share * (3 * share - 2) * arriving
    return start + share * (end - start) + bend, np.where(span > 120, turned, velocity)


def _velocities(reports: pd.DataFrame, position: np.ndarray) -> np.ndarray:
    """As reported, or else from the positions on either side."""
    east, north, _ = local_axes(reports["lon"], reports["lat"])
    speed, course = reports[["speed_ms"]].to_numpy(), np.radians(reports[["course_deg"]].to_numpy())
    reported = speed * (np.sin(course) * east + np.cos(course) * north)
    reported[(speed[:, 0] < 0.25) & np.isnan(course[:, 0])] = 0
    previous, following = _adjacent(reports)
    times = reports["time_s"].to_numpy()
    step, span_s = position[following] - position[previous], times[following] - times[previous]
    span_s[(span_s == 0) | _is_jump(step, span_s)] = np.nan
    return np.where(np.isnan(reported), step / span_s[:, None], reported)


def _is_stray(reports: pd.DataFrame) -> np.ndarray:
    """A position out of reach of both its neighbours, while they are in reach of each other."""
    position, times = to_xyz(reports["lon"], reports["lat"]), reports["time_s"].to_numpy()
    previous, following = _adjacent(reports)
    return (
        _is_jump(position - position[previous], times - times[previous])
        & _is_jump(position[following] - position, times[following] - times)
        & ~_is_jump(position[following] - position[previous], times[following] - times[previous])
    )


def _adjacent(reports: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The same vessel's previous and next report; at the ends of its track, the report itself."""
    index, continues = np.arange(len(reports)), np.diff(reports["mmsi"].to_numpy()) == 0
    return index - np.r_[False, continues], index + np.r_[continues, False]


def _is_jump(step: np.ndarray, span_s: np.ndarray) -> np.ndarray:
    return np.linalg.norm(step, axis=1) > _FASTEST_MS * span_s + _JITTER_M
