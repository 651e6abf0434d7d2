"""A linear random sea: Pierson-Moskowitz wind waves and a narrow swell, in deep water."""

import math

import numpy as np

from wakeflow.simulation.description import GRAVITY_MS2, Sea
from wakeflow.simulation.radar_grid import unit_step

PHILLIPS_ALPHA = 0.0081
PIERSON_MOSKOWITZ_BETA = 0.74


def wavenumbers(shape: tuple[int, int], spacing_m: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Radians per metre along the rows and the columns, in FFT order."""
    down, right = (2 * np.pi * np.fft.fftfreq(n, d) for n, d in zip(shape, spacing_m, strict=True))
    return down.astype(np.float32)[:, None], right.astype(np.float32)[None, :]


def height_spectrum(sea: Sea, k_down: np.ndarray, k_right: np.ndarray) -> np.ndarray:
    """Height variance per unit area of wavenumber, for waves that travel along their wave vector.

    Wind waves have S(k) = α / (2 k³) · exp(-β g² / (k² U⁴)), spread as cos⁴ of half the angle to the wind.
    """
    k_squared = np.maximum(k_down**2 + k_right**2, 1e-8)
    wind = unit_step(sea.wind_towards_deg)
    downwind = (k_down * wind[0] + k_right * wind[1]) / np.sqrt(k_squared)
    spread = (1 + downwind) ** 2 / (3 * np.pi)
    long_wave_cut = np.exp(-PIERSON_MOSKOWITZ_BETA * GRAVITY_MS2**2 / sea.wind_ms**4 / k_squared)
    spectrum = PHILLIPS_ALPHA / 2 / k_squared**2 * long_wave_cut * spread
    if sea.swell_height_m:
        peak = 2 * np.pi / sea.swell_wavelength_m
        # At least one bin wide, so that a small tile keeps the swell's height.
        width = max(0.12 * peak, float(k_down[1, 0]), float(k_right[0, 1]))
        down, right = unit_step(sea.swell_towards_deg)
        distance = (k_down - peak * down) ** 2 + (k_right - peak * right) ** 2
        variance = (sea.swell_height_m / 4) ** 2
        spectrum += variance / (2 * np.pi * width**2) * np.exp(-distance / (2 * width**2))
    spectrum[0, 0] = 0
    return spectrum


def random_amplitudes(
    sea: Sea, k_down: np.ndarray, k_right: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Complex amplitudes a, such that the height is the real part of the sum of a · exp(i k·x)."""
    variance = height_spectrum(sea, k_down, k_right) * (k_down[1, 0] * k_right[0, 1])
    normal = rng.standard_normal((*variance.shape, 2), dtype=np.float32).view(np.complex64)[..., 0]
    return np.sqrt(variance) * normal


def short_wave_velocity_variance(sea: Sea, beyond_k: float) -> float:
    """The variance of the vertical orbital velocity, in m²/s², of wind waves shorter than a wavenumber."""
    peak = np.sqrt(PIERSON_MOSKOWITZ_BETA) * GRAVITY_MS2 / sea.wind_ms**2
    return float(PHILLIPS_ALPHA * GRAVITY_MS2 * np.sqrt(np.pi) / (4 * peak) * math.erf(peak / beyond_k))
