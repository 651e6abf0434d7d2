"""How strongly the tile's own sea answers a half-line, measured on control lines all over it."""

import math

import numpy as np
from scipy import ndimage

from wakeflow.wakes.auto.contrast import robust_sigma
from wakeflow.wakes.auto.lines import half_line_sums, unit

_CONTROLS_PER_SIDE = 11
_FEWEST_CONTROLS = 200
_CLIP_SIGMAS = 2.5
_CLIPPED_VARIANCE = 0.9775
"""Of a unit Gaussian clipped at that level."""


class Clutter:
    """Control lines at one ridge width. The directions fill the circle evenly, and are even in number."""

    def __init__(
        self, band: np.ndarray, sea: np.ndarray, directions: np.ndarray, lengths: np.ndarray, width: float
    ) -> None:
        self._points, self._directions = _controls(sea), directions[::2].copy()
        self._lengths, self._width = lengths, width
        sums, self._wet = half_line_sums(band, sea, self._points, self._directions, lengths, max(width, 1.5))
        self._responses = sums / np.sqrt(np.maximum(self._wet, 1))
        self._fallback = math.sqrt(4 * width) * robust_sigma(band[sea][::7])

    def sigma(self, suspect: tuple[np.ndarray, float] | None = None) -> np.ndarray:
        """The spread of a line sum per root length, over (length, direction).

        Controls that run along the ``suspect`` half-line (apex, direction) are left out: in a small tile a
        broad wake would otherwise be its own clutter.
        """
        sigma = np.empty((len(self._lengths), 2 * len(self._directions)), np.float32)
        for n, length in enumerate(self._lengths):
            usable = self._wet[n] >= 0.4 * length
            if suspect:
                usable &= ~self._running_along(*suspect, self._wet[n] / 2)
            if usable.sum() < _FEWEST_CONTROLS:
                sigma[n] = sigma[n - 1] if n else self._fallback
                continue
            # A long, thin line tells directions apart more finely.
            smoothing = np.clip(2.5 * self._width / length, 0.05, 0.14) / (2 * np.pi) * len(self._directions)
            sigma[n] = np.repeat(_spread_by_axis(self._responses[n], usable, smoothing), 2)
        return sigma

    def _running_along(self, apex: np.ndarray, direction: float, to_middle: np.ndarray) -> np.ndarray:
        turn = (self._directions - direction).astype(np.float32)
        start = (self._points - apex).astype(np.float32)
        along = (start @ unit(direction))[:, None] + to_middle * np.cos(turn)
        across = (start @ unit(direction + np.pi / 2))[:, None] + to_middle * np.sin(turn)
        return (np.abs(np.sin(turn)) < 0.35) & (along > 0) & (np.abs(across) < 3 + 3.5 * self._width)


def _controls(sea: np.ndarray) -> np.ndarray:
    spans = (np.flatnonzero(sea.any(axis=axis)) for axis in (1, 0))
    grid = [np.linspace(span[0], span[-1], _CONTROLS_PER_SIDE + 2)[1:-1] for span in spans]
    points = np.stack(np.meshgrid(*grid), axis=-1).reshape(-1, 2)
    # Staggered, or the lines along the image axes would all repeat each other.
    stagger = np.arange(len(points))[:, None] * (0.7549, 0.5698) % 1 - 0.5
    return points + stagger * [axis[1] - axis[0] for axis in grid]


def _spread_by_axis(responses: np.ndarray, usable: np.ndarray, smoothing: float) -> np.ndarray:
    """Swell and wind streaks raise the clutter along their own axis. Clipping keeps a wake from doing so."""

    def pooled(values: np.ndarray) -> np.ndarray:
        both_ways = values + np.roll(values, len(values) // 2)
        return ndimage.gaussian_filter1d(both_ways.astype(float), smoothing, mode="wrap")

    squares, count = responses**2 * usable, np.maximum(pooled(usable.sum(axis=0)), 1)
    variance = np.full(responses.shape[1], robust_sigma(responses[usable][::5]) ** 2)
    for _ in range(2):
        energy = (
            np.minimum(squares, (_CLIP_SIGMAS**2 * variance).astype(np.float32)).sum(axis=0)
            / _CLIPPED_VARIANCE
        )
        variance = np.maximum(pooled(energy) / count, max(energy.sum() / usable.sum(), 1e-12))
    return np.sqrt(variance)
