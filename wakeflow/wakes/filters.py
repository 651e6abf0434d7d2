"""Filters for tiles. scipy's take several times as long on arrays this small."""

from functools import lru_cache

import numpy as np

from wakeflow.compiled import kernel

# From this width, a blur is cheaper through a coarse grid.
_BROAD_PX = 8.0
_SAMPLE_PX = 8000


def ranked(values: np.ndarray) -> np.ndarray:
    """Enough of the values for a quantile, in rising order."""
    return np.sort(values[:: len(values) // _SAMPLE_PX * 2 + 1])


def median(values: np.ndarray) -> float:
    """The median of a sample of the values."""
    sample = ranked(values)
    return float(sample[len(sample) // 2])


def dilate(mask: np.ndarray, steps: int, within: np.ndarray | None = None) -> np.ndarray:
    """Grow a mask by steps along rows and columns, and only ``within`` another."""
    for _ in range(steps):
        grown = mask.copy()
        grown[1:] |= mask[:-1]
        grown[:-1] |= mask[1:]
        grown[:, 1:] |= mask[:, :-1]
        grown[:, :-1] |= mask[:, 1:]
        mask = grown if within is None else mask | (grown & within)
    return mask


def blur(image: np.ndarray, sigma_px: float) -> np.ndarray:
    """The Gaussian blur of a square float32 image that is zero beyond its edges."""
    if sigma_px >= _BROAD_PX:
        down, up = _coarse_grid(len(image), sigma_px)
        return up @ (down @ image @ down.T) @ up.T
    return _filter_both_ways(image, _taps(sigma_px))


@lru_cache(maxsize=32)
def _taps(sigma_px: float) -> np.ndarray:
    reach = round(3 * sigma_px)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_px) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@lru_cache(maxsize=32)
def _coarse_grid(size: int, sigma_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Matrices to and from a grid of spacing sigma / 2, each of which does half of the blur."""
    nodes = np.arange(-2 * sigma_px, size + 2 * sigma_px, sigma_px / 2)
    distances = (nodes[:, None] - np.arange(size)) / sigma_px
    # Cutting the tails keeps products out of the denormal range, where they are slow.
    gains = (np.exp(-(distances**2)) * (np.abs(distances) < 3)).astype(np.float32)
    return gains / np.float32(np.sqrt(np.pi) * sigma_px), (gains / gains.sum(axis=0)).T.copy()


@kernel
def _filter_both_ways(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """out[i, j] = sum of taps[a] taps[b] image[i + a - reach, j + b - reach]."""
    size, reach = len(image), len(taps) // 2
    out, line = np.zeros((size, size), np.float32), np.zeros(size + 2 * reach, np.float32)
    middle = line[reach : reach + size]
    for i in range(size):
        middle[:] = 0
        for a in range(max(reach - i, 0), min(size + reach - i, len(taps))):
            source, tap = image[i + a - reach], taps[a]
            for j in range(size):
                middle[j] += tap * source[j]
        target = out[i]
        for b in range(len(taps)):
            source, tap = line[b : b + size], taps[b]
            for j in range(size):
                target[j] += tap * source[j]
    return out
