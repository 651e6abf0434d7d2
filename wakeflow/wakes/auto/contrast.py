"""Turn a tile into zero-mean contrast that is about equally noisy everywhere."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from wakeflow.wakes.records import SEA, Tile

_BACKGROUND_PX = 16.0
_TEXTURE_WINDOW_PX = 12.0
_CLIP_SIGMAS = 4.0
_FLAT_PATCH_PX = 9


class Blur:
    """Gaussian blurs of one image at several widths, for the price of one forward transform."""

    def __init__(self, image: np.ndarray, margin_px: int = 32) -> None:
        self._size = image.shape[0]
        self._padded = fft.next_fast_len(self._size + margin_px, real=True)
        self._spectrum = fft.rfft2(image.astype(np.float32, copy=False), (self._padded,) * 2)

    def __call__(self, sigma_px: float, minus_sigma_px: float | None = None) -> np.ndarray:
        gain = self._gain(sigma_px)
        if minus_sigma_px:
            gain -= self._gain(minus_sigma_px)
        return fft.irfft2(self._spectrum * gain, (self._padded,) * 2)[: self._size, : self._size]

    def _gain(self, sigma_px: float) -> np.ndarray:
        # The floor keeps products out of the denormal range, where they are slow.
        exponent = np.maximum(-2 * (np.pi * sigma_px * fft.fftfreq(self._padded)) ** 2, -20)
        gain = np.exp(exponent).astype(np.float32)
        return np.outer(gain, gain[: self._padded // 2 + 1])


@dataclass(frozen=True)
class Contrast:
    """Both images are zero outside ``sea``."""

    even: np.ndarray
    """For detection: clipped, and scaled down where the sea is rougher than usual."""
    linear: np.ndarray
    """For measurement: the log of power over its background, in units of its noise."""
    sea: np.ndarray


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of zero-mean noise, unmoved by outliers."""
    return max(1.4826 * float(np.median(np.abs(values))), 1e-3 * float(np.std(values)), 1e-12)


def contrast(power: np.ndarray, sea: np.ndarray) -> Contrast:
    power = np.maximum(np.where(sea, power, 0), 0)
    # The pedestal bounds the logarithm in black pixels, and makes speckle's histogram nearly symmetric.
    pedestal = float(np.median(power[sea][::3])) or float(power[sea].mean()) or 1.0
    level = np.log1p(power / np.float32(pedestal))
    coverage = Blur(sea)
    linear = (level - Blur(level)(_BACKGROUND_PX) / np.maximum(coverage(_BACKGROUND_PX), 1e-3)) * sea
    linear /= robust_sigma(linear[sea][::3])

    clipped = np.clip(linear, -_CLIP_SIGMAS, _CLIP_SIGMAS)
    texture = Blur(Blur(clipped)(1.2, 3.6) ** 2 * sea)(_TEXTURE_WINDOW_PX)
    texture /= np.maximum(coverage(_TEXTURE_WINDOW_PX), 1e-3)
    usual = max(float(np.median(texture[sea][::3])), 1e-6)
    return Contrast(clipped / np.sqrt(np.maximum(texture / (1.3 * usual), 1)), linear, sea)


def live_sea(tile: Tile) -> np.ndarray:
    """The sea, less any patch filled with a constant: an unmarked border, or a ship masked beforehand."""
    sea = tile.mask == SEA
    image = tile.image
    flat = np.zeros_like(sea)
    flat[1:, 1:] = (image[1:, 1:] == image[:-1, 1:]) & (image[1:, 1:] == image[1:, :-1])
    if flat.sum() < _FLAT_PATCH_PX**2:
        return sea
    filled = ndimage.maximum_filter(ndimage.minimum_filter(flat, _FLAT_PATCH_PX), _FLAT_PATCH_PX + 4) & sea
    if filled.sum() > sea.sum() / 2:  # a noise-free drawing, whose flat part is the sea itself
        filled &= image == 0
    return sea & ~filled if filled.sum() < 0.95 * sea.sum() else sea
