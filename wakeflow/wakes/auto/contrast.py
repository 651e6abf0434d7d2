"""Turn a tile into zero-mean contrast that is about equally noisy everywhere."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wakeflow.inversion.linear import robust_sigma
from wakeflow.wakes.filters import blur, median, ranked
from wakeflow.wakes.records import SEA, Tile

_BACKGROUND_PX = 16.0
_TEXTURE_WINDOW_PX = 12.0
_CLIP_SIGMAS = 4.0
_FLAT_PATCH_PX = 9


@dataclass(frozen=True)
class Contrast:
    """Images of one tile. All but ``level`` are zero outside the sea."""

    sea: np.ndarray
    level: np.ndarray
    """log(1 + power / the sea's median), ships included."""
    background: np.ndarray
    """The sea's local mean of ``level``, everywhere."""
    noise: float
    """The standard deviation of ``level`` about its background."""
    linear: np.ndarray
    """For measurement: ``level`` less its background, in units of the noise."""
    even: np.ndarray
    """For the search: clipped, and scaled down where the sea is rougher than usual."""


def contrast(tile: Tile) -> Contrast:
    """The tile's contrast, which does not depend on the units of its power."""
    sea = _live_sea(tile)
    wet = sea.astype(np.float32)
    power = np.fmax(tile.image, 0)
    # The pedestal bounds the logarithm in black pixels, and makes speckle's histogram nearly symmetric.
    pedestal = median(power[sea]) or float(power[sea].mean()) or 1.0
    level = np.log(1 + np.minimum(power / np.float32(pedestal), 1e12))
    coverage = blur(wet, _BACKGROUND_PX) + 1e-3
    background = (blur(level * wet, _BACKGROUND_PX) + 1e-3 * np.float32(np.log(2))) / coverage
    linear = (level - background) * wet
    sample = ranked(linear[sea])
    noise = max(robust_sigma(sample), 1e-3 * float(sample.std()), 1e-6)
    linear /= noise

    clipped = np.clip(linear, -_CLIP_SIGMAS, _CLIP_SIGMAS)
    texture = blur((blur(clipped, 1.2) - blur(clipped, 3.6)) ** 2 * wet, _TEXTURE_WINDOW_PX)
    texture /= blur(wet, _TEXTURE_WINDOW_PX) + 1e-3
    usual = max(median(texture[sea]), 1e-6)
    even = clipped / np.sqrt(np.maximum(texture / (1.3 * usual), 1))
    return Contrast(sea, level, background, noise, linear, even)


def _live_sea(tile: Tile) -> np.ndarray:
    """The sea, less any patch filled with a constant: an unmarked border, or a ship masked beforehand."""
    sea = tile.mask == SEA
    image = tile.image
    flat = np.zeros_like(sea)
    flat[1:, 1:] = (image[1:, 1:] == image[:-1, 1:]) & (image[1:, 1:] == image[1:, :-1])
    if np.count_nonzero(flat & sea) < _FLAT_PATCH_PX**2:
        return sea
    filled = ndimage.maximum_filter(ndimage.minimum_filter(flat, _FLAT_PATCH_PX), _FLAT_PATCH_PX + 4) & sea
    if filled.sum() > sea.sum() / 2:  # a noise-free drawing, whose flat part is the sea itself
        filled &= image == 0
    return sea & ~filled if filled.sum() < 0.95 * sea.sum() else sea
