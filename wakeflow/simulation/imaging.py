"""How the radar sees waves: Bragg backscatter, its tilt and hydrodynamic modulation, and velocity bunching.

The transfer functions are those of Hasselmann and Hasselmann (1991), for waves exp(i (k·x - ω t)).
"""

import math

import numpy as np
from scipy import ndimage

from wakeflow.simulation.description import GRAVITY_MS2, Sea
from wakeflow.simulation.radar_grid import unit_step
from wakeflow.simulation.sea import short_wave_velocity_variance
from wakeflow.simulation.sensors import Sensor

SIGMA_PER_WIDTH = 1 / 2.355
"""A Gaussian's standard deviation over its full width at half height."""

_SEA_WATER_PERMITTIVITY = 62 - 35j
_RELAXATION_RATE_HZ = 0.5


def bragg_sigma0(sea: Sea, polarisation: str, incidence_deg: np.ndarray | float) -> np.ndarray:
    """First-order Bragg backscatter, (B / 2) cot⁴θ |g|², from a k⁻⁴ ripple spectrum of saturation B."""
    incidence = np.radians(incidence_deg)
    sin2, cos = np.sin(incidence) ** 2, np.cos(incidence)
    permittivity = _SEA_WATER_PERMITTIVITY
    root = np.sqrt(permittivity - sin2)
    if polarisation == "VV":
        coupling = (permittivity - 1) * (permittivity * (1 + sin2) - sin2) / (permittivity * cos + root) ** 2
    else:
        coupling = (permittivity - 1) / (cos + root) ** 2
    # Empirical: ripples grow with the wind, and are steepest along it.
    along_look = unit_step(sea.wind_towards_deg)[1] ** 2
    saturation = 0.008 * (sea.wind_ms / 6) ** 1.6 * (0.7 + 0.6 * along_look)
    return np.asarray(saturation / 2 * (cos**2 / sin2) ** 2 * np.abs(coupling) ** 2)


def transfer_functions(sensor: Sensor, k_down: np.ndarray, k_right: np.ndarray) -> np.ndarray:
    """Per metre of wave height: the relative change of backscatter, and the velocity away from the radar."""
    incidence = math.radians(sensor.incidence_deg)
    sin, cos = math.sin(incidence), math.cos(incidence)
    k = np.maximum(np.hypot(k_down, k_right), 1e-6)
    omega = np.sqrt(GRAVITY_MS2 * k)
    along_look = k_right / k
    tilt = 4 * cos / sin / (1 + sin**2) if sensor.polarisation == "VV" else 4 / (sin * cos)
    rate = _RELAXATION_RATE_HZ
    hydrodynamic = 4.5 * k * omega * along_look**2 / (omega**2 + rate**2)
    response = np.empty((2, *k.shape), np.complex64)
    response[0].real, response[0].imag = hydrodynamic * omega, tilt * k_right - hydrodynamic * rate
    response[1].real, response[1].imag = omega * along_look * sin, omega * cos
    return response


def azimuth_smear_px(sensor: Sensor, sea: Sea) -> float:
    """The blur, as a standard deviation, from the resolution and from waves too short for the grid."""
    variance = short_wave_velocity_variance(sea, math.pi / max(sensor.spacing_m))
    seen = 1 - math.sin(math.radians(sensor.incidence_deg)) ** 2 / 2
    smear_m = sensor.range_over_velocity_s * math.sqrt(variance * seen)
    return math.hypot(smear_m, SIGMA_PER_WIDTH * sensor.resolution_m[0]) / sensor.spacing_m[0]


def image_waves(modulation: np.ndarray, receding_ms: np.ndarray, sensor: Sensor, sea: Sea) -> np.ndarray:
    """Relative backscatter after every facet has moved in azimuth by -R/V times its velocity.

    The modulation is an exponent: to first order that is the usual 1 + m, but it stays positive, and
    steep waves brighten the mean as they do on the convex Bragg curve. The rows wrap around.
    """
    n_rows, n_cols = modulation.shape
    brightness = np.exp(np.clip(modulation, -2.5, 2.5)).ravel()
    shift_px = receding_ms * (-sensor.range_over_velocity_s / sensor.spacing_m[0])
    whole = np.floor(shift_px)
    part = (shift_px - whole).ravel()
    rows = (whole.astype(np.int32) + np.arange(n_rows, dtype=np.int32)[:, None]) % n_rows
    index = (rows * n_cols + np.arange(n_cols)).ravel()
    near, far = (
        np.bincount(index, brightness * weight, brightness.size).reshape(n_rows, n_cols)
        for weight in (1 - part, part)
    )
    bunched = (near + np.roll(far, 1, axis=0)).astype(np.float32)
    range_blur_px = SIGMA_PER_WIDTH * sensor.resolution_m[1] / sensor.spacing_m[1]
    blurred = ndimage.gaussian_filter(
        bunched, (azimuth_smear_px(sensor, sea), range_blur_px), mode="wrap", truncate=3
    )
    return np.maximum(blurred, 0.01)
