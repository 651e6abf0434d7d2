"""Michell's thin-ship waves behind a Wigley hull, in deep water.

The wake is a sum of plane waves over their angle θ to the heading. Each keeps pace with the ship, so
k = g / (U cos θ)². The 19.47° wedge is nowhere put in: it comes out of the sum.
"""

import math

import finufft
import numpy as np

from wakeflow.simulation.description import GRAVITY_MS2, Ship
from wakeflow.simulation.radar_grid import Box, track_coordinates, unit_step
from wakeflow.simulation.sensors import Sensor


def free_wave_spectrum(ship: Ship, angles: np.ndarray) -> np.ndarray:
    """Height per radian of θ: (2 / π) k₀ sec³θ times the hull's integral of ∂Y/∂x · exp(k z + i k x cos θ).

    The half-breadth is Y = (B / 2) (1 - (2x / L)²) (1 - (z / T)²), whose integrals are closed.
    """
    _, beam, draft = ship.hull_m
    secant = 1 / np.cos(angles)
    phase = secant / (2 * ship.froude_number**2)
    lengthwise = 2 * beam * (np.sin(phase) - phase * np.cos(phase)) / phase**2
    k0 = GRAVITY_MS2 / ship.speed_ms**2
    depth = k0 * secant**2 * draft
    depthwise = draft * (1 / depth - 2 / depth**3 + 2 * np.exp(-depth) * (depth + 1) / depth**3)
    return 2j / np.pi * k0 * secant**3 * lengthwise * depthwise


def plane_waves(ship: Ship, sensor: Sensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wave vectors (down, right) and complex heights of the waves that the grid can hold."""
    k0, k_max = GRAVITY_MS2 / ship.speed_ms**2, math.pi / max(sensor.spacing_m)
    if ship.wake is None or k0 >= k_max or not any(ship.wake.kelvin_waves):
        return np.empty(0), np.empty(0), np.empty(0, complex)
    # Even steps in tan θ, fine enough that the sum does not repeat within the wake's length.
    widest = math.sqrt(k_max / k0 - 1)
    count = int(4 * widest**2 * k0 * ship.wake_length_m / math.pi) + 256
    tangents, step = np.linspace(-widest, widest, count, retstep=True)
    angles = np.arctan(tangents)
    k = k0 * (1 + tangents**2)
    heights = free_wave_spectrum(ship, angles) * step / (1 + tangents**2)
    heights *= np.sin(np.pi / 2 * np.clip(4 * (1 - k / k_max), 0, 1)) ** 2
    port, starboard = ship.wake.kelvin_waves
    heights *= np.interp(tangents, (-0.2, 0.2), (float(port), float(starboard)))
    ahead, beside = unit_step(ship.heading_deg), unit_step(ship.heading_deg + 90)
    k_down, k_right = (k * (np.cos(angles) * ahead[i] + np.sin(angles) * beside[i]) for i in (0, 1))
    return k_down, k_right, heights


def sum_waves(
    ship: Ship, sensor: Sensor, box: Box, k_down: np.ndarray, k_right: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """The real sum of the waves over a box, for each row of amplitudes: zero ahead, and fading astern."""
    per_row, per_col = k_down * sensor.spacing_m[0], k_right * sensor.spacing_m[1]
    middle_row, middle_col = box.top + box.shape[0] // 2, box.left + box.shape[1] // 2
    centred = amplitudes * np.exp(
        1j * (per_row * (middle_row - ship.row) + per_col * (middle_col - ship.col))
    )
    field = finufft.nufft2d1(
        per_row.astype(np.float32),
        per_col.astype(np.float32),
        np.ascontiguousarray(centred, np.complex64),
        box.shape,
        eps=1e-3,
        isign=1,
        nthreads=1,
        upsampfac=1.25,
    )
    astern_m, _ = track_coordinates(ship, sensor, box)
    onset = np.clip(astern_m / ship.length_m + 0.5, 0, 1)
    return field.real * (onset * np.clip(1 - (astern_m / ship.wake_length_m) ** 2, 0, 1))
