"""The look shared by figures and the report: colours, and how radar power becomes grey."""

import numpy as np
from scipy import ndimage

ARM_COLOURS = {"turbulent": "#ffd600", "narrow_v": "#22c55e", "kelvin": "#ef4444"}
ARM_NAMES = {"turbulent": "turbulent", "narrow_v": "narrow-V", "kelvin": "Kelvin"}
SHIP_COLOUR = "#22d3ee"
NO_DATA_COLOUR = "#1e293b"

_SAMPLES = 20_000
_SMOOTHING_PX = 0.7
# The sea's median is a dark grey, which leaves more room for bright arms and hulls.
_SIGMAS_BELOW, _SIGMAS_ABOVE = 3.5, 5.5


def to_grey(power: np.ndarray, sea: np.ndarray | None = None) -> np.ndarray:
    """Lightly smoothed amplitude from 0 to 1, stretched to the sea's own spread. No data stays NaN."""
    valid = np.isfinite(power)
    if not valid.any():
        return np.full(power.shape, np.nan, np.float32)
    amplitude = np.sqrt(np.maximum(power, 0), dtype=np.float32)
    sea = valid if sea is None or not (sea & valid).any() else sea & valid
    amplitude[~valid] = np.median(_sample(amplitude, sea))
    amplitude = ndimage.gaussian_filter(amplitude, _SMOOTHING_PX, truncate=2.5)
    low, middle, high = np.percentile(_sample(amplitude, sea), [16, 50, 84])
    sigma = (high - low) / 2 or np.ptp(amplitude) / _SIGMAS_ABOVE or 1.0
    black, white = max(middle - _SIGMAS_BELOW * sigma, 0), middle + _SIGMAS_ABOVE * sigma
    grey = np.clip((amplitude - np.float32(black)) / np.float32(white - black), 0, 1)
    grey[~valid] = np.nan
    return grey


def _sample(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    chosen = values[where]
    return chosen[:: max(1, chosen.size // _SAMPLES)]
