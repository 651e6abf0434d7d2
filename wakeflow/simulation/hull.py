"""A ship's own echo: scatterers over its deck, their sidelobes, and their azimuth ghosts."""

import numpy as np

from wakeflow.simulation.radar_grid import Box, Target, unit_step
from wakeflow.simulation.sensors import Sensor
from wakeflow.simulation.speckle import impulse_power

CROSS_POL_RATIO = 0.08
_GHOST_RATIO = 10**-2.7
_GHOST_DEFOCUS = 2.0
_SIDELOBE_REACH_PX = 160
_MOST_SCATTERERS = 300


class Hull:
    """The scatterers of one ship, at its imaged position."""

    def __init__(self, target: Target, sensor: Sensor, rng: np.random.Generator) -> None:
        self._sensor = sensor
        ship = target.ship
        length_m, beam_m, _ = ship.hull_m
        cells = length_m * beam_m / (sensor.resolution_m[0] * sensor.resolution_m[1])
        count = int(np.clip(4 * cells, 12, _MOST_SCATTERERS))
        along = (np.arange(count) + rng.random(count)) / count - 0.5
        across = (rng.random(count) - 0.5) * np.minimum(1, 0.2 + 5 * (0.5 - along))
        deck_sigma0 = 10 ** (ship.brightness_db / 10) * 4 * (length_m / 100) ** 0.7
        self._power = deck_sigma0 * cells / count * rng.lognormal(-0.3, 0.8, count)
        # The superstructure: one corner reflector, which gives the sidelobes.
        self._power[rng.integers(count // 8, count // 2)] += deck_sigma0 * rng.lognormal(0.7, 0.5)
        ahead, beside = unit_step(ship.heading_deg), unit_step(ship.heading_deg + 90)
        self._rows, self._cols = (
            target.imaged[i]
            + (along * length_m * ahead[i] + across * beam_m * beside[i]) / sensor.spacing_m[i]
            for i in (0, 1)
        )
        ghost = target.ghost_spacing_px
        # Each echo's shift in rows, its share of the peak power, its defocus and its reach.
        self._echoes = [
            (shift, gain, defocus, Box.around(self._rows + shift, self._cols, reach))
            for shift, gain, defocus, reach in (
                (0.0, 1.0, 1.0, _SIDELOBE_REACH_PX),
                (-ghost, _GHOST_RATIO / _GHOST_DEFOCUS**2, _GHOST_DEFOCUS, 24),
                (ghost, _GHOST_RATIO / _GHOST_DEFOCUS**2, _GHOST_DEFOCUS, 24),
            )
        ]

    def add_to(self, image: np.ndarray, box: Box, ratio: float) -> None:
        """Add the echoes, times a ratio, to an image that covers ``box``."""
        spacing, resolution = self._sensor.spacing_m, self._sensor.resolution_m
        for shift, gain, defocus, reach in self._echoes:
            if part := reach.overlap(box):
                down_px = part.rows - (self._rows + shift).astype(np.float32)
                right_px = part.cols - self._cols.astype(np.float32)[:, None]
                down = impulse_power(down_px * spacing[0], resolution[0] * defocus)
                right = impulse_power(right_px * spacing[1], resolution[1] * defocus)
                image[part.within(box)] += (down * (self._power * gain * ratio).astype(np.float32)) @ right
