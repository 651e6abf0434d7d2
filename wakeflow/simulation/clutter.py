"""What varies the sea's brightness apart from waves: gusts, a gradient, a wind front and slicks."""

import math

import numpy as np

from wakeflow.simulation.description import Sea
from wakeflow.simulation.radar_grid import Box, unit_step
from wakeflow.simulation.sensors import Sensor

_GUST_SIZE_M = 600.0
_GUST_WAVES = 24
_NEPERS_PER_DB = math.log(10) / 10


class Clutter:
    """A smooth factor on the backscatter, defined at every place on the grid."""

    def __init__(self, sea: Sea, sensor: Sensor, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._sea, self._shape = sea, shape
        self._gust_steps = rng.normal(0, 2 / _GUST_SIZE_M, (_GUST_WAVES, 2)) * sensor.spacing_m
        self._gust_phases = rng.uniform(0, 2 * np.pi, _GUST_WAVES)
        self._gradient = unit_step(rng.uniform(0, 360))
        # Clutter is sized to the image, up to that of a large tile, so that it shows at any resolution.
        size_px = min(*shape, 600)
        self._front = _Meander(shape, size_px, rng)
        self._front_width_px = rng.uniform(1.5, 10)
        self._slicks = [_Slick(shape, size_px, rng) for _ in range(sea.slicks)]

    def cut(self, box: Box) -> np.ndarray:
        sea = self._sea
        # cos(a + b) splits into products, which makes the sum of plane waves one matrix product.
        down = box.rows * self._gust_steps[:, 0] + self._gust_phases
        right = self._gust_steps[:, 1:] * box.cols
        gust_db = sea.gusts_db * math.sqrt(2 / _GUST_WAVES)
        by_row = (gust_db * np.hstack([np.cos(down), -np.sin(down)])).astype(np.float32)
        decibels = by_row @ np.vstack([np.cos(right), np.sin(right)]).astype(np.float32)
        if sea.gradient_db:
            decibels += sea.gradient_db * self._gradient[0] * (box.rows / self._shape[0] - 0.5)
            decibels += sea.gradient_db * self._gradient[1] * (box.cols / self._shape[1] - 0.5)
        if sea.front_db:
            decibels += sea.front_db / 2 * np.tanh(self._front.coordinates(box)[1] / self._front_width_px)
        for slick in self._slicks:
            if part := slick.box.overlap(box):
                decibels[part.within(box)] += slick.decibels(part)
        decibels *= _NEPERS_PER_DB
        return np.exp(decibels, out=decibels)


class _Meander:
    """A wandering line through a random point of the image."""

    def __init__(self, shape: tuple[int, int], size_px: float, rng: np.random.Generator) -> None:
        self.centre = (rng.uniform(0.1, 0.9) * shape[0], rng.uniform(0.1, 0.9) * shape[1])
        self._along = unit_step(rng.uniform(0, 360))
        wavelengths = size_px * np.array([1.3, 0.5, 0.2]) * rng.uniform(0.7, 1.4, 3)
        heights = wavelengths * rng.uniform(0.02, 0.07, 3)
        self._bends = np.column_stack(
            [2 * np.pi / wavelengths, rng.uniform(0, 2 * np.pi, 3), heights]
        ).tolist()

    def coordinates(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Pixels along and across the line."""
        down, right = box.rows - self.centre[0], box.cols - self.centre[1]
        along = down * self._along[0] + right * self._along[1]
        across = down * self._along[1] - right * self._along[0]
        for step, phase, height in self._bends:
            across += height * np.sin(step * along + phase)
        return along, across


class _Slick:
    """A dark filament or patch."""

    def __init__(self, shape: tuple[int, int], size_px: float, rng: np.random.Generator) -> None:
        self._line = _Meander(shape, size_px, rng)
        self._half_length_px = size_px * rng.uniform(0.08, 0.45)
        self._half_width_px = max(1.5, size_px * 10 ** rng.uniform(-2.2, -1.3))
        self._depth_db = rng.uniform(2, 8)
        row, col = self._line.centre
        self.box = Box.around(np.array(row), np.array(col), 1.6 * self._half_length_px + 0.3 * size_px)

    def decibels(self, box: Box) -> np.ndarray:
        along, across = self._line.coordinates(box)
        radius_squared = (along / self._half_length_px) ** 2 + (across / self._half_width_px) ** 2
        return -self._depth_db * np.exp(-(np.minimum(radius_squared, 5) ** 2))
