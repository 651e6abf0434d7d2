"""The empirical wake: a dark turbulent band and bright arms, which widen and fade astern."""

import math
from dataclasses import dataclass

import numpy as np

from wakeflow.simulation.description import Ship
from wakeflow.simulation.imaging import SIGMA_PER_WIDTH
from wakeflow.simulation.radar_grid import Box, track_coordinates, unit_step
from wakeflow.simulation.sensors import Sensor

_PATCHINESS = 0.2
_PATCHES = 24


@dataclass(frozen=True)
class TrueArm:
    """A half-line from the apex."""

    kind: str
    direction_deg: float
    contrast_db: float | None = None
    """None for an arm that only the waves make."""


def painted_arms(ship: Ship) -> tuple[TrueArm, ...]:
    """The arms that have any contrast."""
    look = ship.wake
    if look is None or not ship.has_wake:
        return ()
    # Seen from the ship looking astern, port lies clockwise.
    arms = [("turbulent", 0.0, look.turbulent_db)]
    for side, sign in enumerate((1, -1)):
        arms.append(("narrow_v", sign * look.narrow_v_angle_deg, look.narrow_v_db[side]))
        arms.append(("kelvin", sign * look.kelvin_angle_deg, look.kelvin_db[side]))
    return tuple(TrueArm(kind, (ship.heading_deg + 180 + turn) % 360, db) for kind, turn, db in arms if db)


def wake_box(ship: Ship, sensor: Sensor) -> Box:
    """A box that holds the whole wake, with room for velocity bunching."""
    assert ship.wake is not None
    length_m = ship.wake_length_m
    half_angle_deg = 23 + abs(ship.wake.turn_deg_per_km) * length_m / 2000
    turns = np.linspace(-1, 1, 5) * min(half_angle_deg, 60)
    steps = [np.array(unit_step(ship.heading_deg + 180 + t)) / math.cos(math.radians(t)) for t in turns]
    corners = np.array([(0, 0), *steps]) * length_m / sensor.spacing_m + (ship.row, ship.col)
    return Box.around(corners[:, 0], corners[:, 1], (ship.length_m + 150) / min(sensor.spacing_m))


def arm_contrast(ship: Ship, sensor: Sensor, box: Box, rng: np.random.Generator) -> np.ndarray:
    """The factor by which the arms change the backscatter over a box."""
    assert ship.wake is not None
    length_m, beam_m, _ = ship.hull_m
    all_astern_m, all_starboard_m = track_coordinates(ship, sensor, box)
    all_starboard_m -= math.radians(ship.wake.turn_deg_per_km) / 2000 * all_astern_m**2
    blur_m = SIGMA_PER_WIDTH * max(sensor.resolution_m)
    decibels = np.zeros(box.shape, np.float32)
    behind = (all_astern_m > 0) & (all_astern_m < ship.wake_length_m)
    for arm in painted_arms(ship):
        slope = -math.tan(math.radians(arm.direction_deg - ship.heading_deg))
        all_across_m = all_starboard_m - slope * all_astern_m
        near = behind & (np.abs(all_across_m) < 6 * beam_m + 4 * blur_m)
        astern_m, across_m = all_astern_m[near], all_across_m[near]
        # A self-propelled body's wake widens as the fifth root of the distance.
        width_m = beam_m * (1 + 2 * astern_m / length_m) ** 0.2 * (1.2 if arm.kind == "turbulent" else 0.5)
        profile = np.exp(-0.5 * across_m**2 / ((SIGMA_PER_WIDTH * width_m) ** 2 + blur_m**2))
        age = astern_m / ship.wake_length_m
        patches = np.interp(age, np.linspace(0, 1, _PATCHES), rng.normal(1, _PATCHINESS, _PATCHES))
        onset = np.minimum(astern_m / (length_m / 2), 1)
        decibels[near] += (arm.contrast_db or 0) * profile * onset * (1 - age**1.5) * patches
    return np.exp(decibels * (math.log(10) / 10))
