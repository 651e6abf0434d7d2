"""The radar's impulse response, and the correlated multilook speckle that follows from it."""

import math

import numpy as np
from scipy import fft

from wakeflow.simulation.radar_grid import Box
from wakeflow.simulation.sensors import Sensor

# Sentinel-1's Hamming coefficient, and the half-power width that it gives in units of 1 / bandwidth.
_HAMMING = 0.7
_BROADENING = 1.04


def impulse_power(distance_m: np.ndarray, resolution_m: float) -> np.ndarray:
    """The power response along one axis, 1 at the peak, with its sidelobes."""
    x = distance_m * (_BROADENING / resolution_m)
    return (np.sinc(x) + (1 - _HAMMING) / (2 * _HAMMING) * (np.sinc(x - 1) + np.sinc(x + 1))) ** 2


def look_weights(looks: float) -> np.ndarray:
    """Weights that sum to 1 and give this equivalent number of looks: all equal but the last."""
    full = math.ceil(looks) - 1
    if full == 0:
        return np.ones(1)
    weight = (full + math.sqrt(max(full * ((full + 1) / looks - 1), 0))) / (full * (full + 1))
    return np.array([*[weight] * full, 1 - full * weight])


class Speckle:
    """Unit-mean speckle at any place on the grid, the same however the grid is cut into boxes.

    Each look is one periodic pattern. Every period of the grid shifts each look by its own random step, so
    a large scene sums new combinations of looks at the price of a few additions a pixel.
    """

    def __init__(self, sensor: Sensor, period: tuple[int, int], seed: tuple[int, ...]) -> None:
        self._period, self._seed = period, seed
        rng = np.random.default_rng(seed)
        down, right = (
            _passband(*axis) for axis in zip(period, sensor.spacing_m, sensor.resolution_m, strict=True)
        )
        rows, cols = np.flatnonzero(down), np.flatnonzero(right)
        window = np.outer(down[rows], right[cols])
        window /= np.sqrt(2 * np.sum(window**2))
        self._looks = []
        for weight in look_weights(sensor.looks):
            spectrum = np.zeros(period, np.complex64)
            normal = rng.standard_normal((*window.shape, 2), dtype=np.float32).view(np.complex64)[..., 0]
            spectrum[np.ix_(rows, cols)] = normal * window
            field = fft.ifft2(spectrum, norm="forward", overwrite_x=True)
            self._looks.append(np.tile(float(weight) * (field.real**2 + field.imag**2), (2, 2)))

    def cut(self, box: Box) -> np.ndarray:
        height, width = self._period
        speckle = np.zeros(box.shape, np.float32)
        for i in range(box.top // height, (box.bottom - 1) // height + 1):
            for j in range(box.left // width, (box.right - 1) // width + 1):
                cell = Box(i * height, (i + 1) * height, j * width, (j + 1) * width)
                part = cell.overlap(box)
                assert part is not None
                rng = np.random.default_rng((*self._seed, i % 2**32, j % 2**32, 1))
                for look in self._looks:
                    shifted = look[rng.integers(height) :, rng.integers(width) :]
                    speckle[part.within(box)] += shifted[part.within(cell)]
        return speckle


def _passband(count: int, spacing_m: float, resolution_m: float) -> np.ndarray:
    frequency = fft.fftfreq(count, spacing_m) * resolution_m / _BROADENING
    window = _HAMMING + (1 - _HAMMING) * np.cos(2 * np.pi * frequency)
    return np.where(np.abs(frequency) <= 0.5, window, 0).astype(np.float32)
