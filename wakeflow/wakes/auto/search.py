"""Score every half-line that could be the ship's wake against like half-lines elsewhere in the tile."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wakeflow.wakes.auto.clutter import Clutter
from wakeflow.wakes.auto.contrast import Blur
from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.lines import SURROUND, half_line_sums

# Ridge width, number of directions, and lengths, in tile pixels.
_SCALES = (
    (1.0, 360, (24.0, 40.0, 64.0, 100.0, 160.0)),
    (2.0, 240, (40.0, 64.0, 100.0, 160.0)),
    (4.0, 120, (64.0, 100.0, 160.0)),
)
# Rice's formula counts the peaks of each length and width apart, though they overlap. Measured on speckle.
_OVERLAP = 0.5
# Rarer false wakes than one in twenty come from slicks and swell, whose tail is far heavier than speckle's.
# Measured on simulated seas with such clutter.
_GAUSSIAN_UP_TO = 1.3
_TAIL_SLOPE = 0.25


@dataclass(frozen=True)
class Scale:
    """The search at one ridge width. Arrays are over (length, apex, direction) or broadcast to it."""

    width: float
    band: np.ndarray
    """The contrast, filtered so that a line integral is a ridge's response."""
    lengths: np.ndarray
    apexes: np.ndarray
    offsets: np.ndarray
    directions: np.ndarray
    z: np.ndarray
    sigma: np.ndarray
    """Clutter's response per root length: (length, direction)."""
    log_trials: np.ndarray
    """The log of the number of independent tries that a half-line is charged with."""


@dataclass(frozen=True)
class Candidate:
    """A half-line that stands out among its neighbours in the search."""

    scale: Scale
    apex: np.ndarray
    offset: float
    direction: float
    length: float
    z: float
    sigma: float
    log_trials: float
    discount: float = 0.0
    """How much of ``z`` is put down to clutter."""

    @property
    def net_z(self) -> float:
        return max(abs(self.z) - self.discount, 0)

    @property
    def score(self) -> float:
        """Minus log10 of the chance that clutter alone beats this half-line somewhere in the search."""
        z = max(self.net_z, 1.0)
        log_expected = self.log_trials + math.log(z) - z**2 / 2
        if log_expected < -20:
            gaussian = -log_expected / math.log(10)
        else:
            gaussian = abs(math.log10(-math.expm1(-math.exp(log_expected))))
        return min(gaussian, _GAUSSIAN_UP_TO + _TAIL_SLOPE * (gaussian - _GAUSSIAN_UP_TO))


def search(even: np.ndarray, sea: np.ndarray, frame: Frame) -> list[Scale]:
    blur = Blur(even)
    return [_search_scale(blur, sea, frame, *scale) for scale in _SCALES]


def candidates(scales: list[Scale], most: int, least_z: float) -> list[Candidate]:
    """The most significant local peaks, best first."""
    found = []
    for scale in scales:
        evidence = np.where(np.abs(scale.z) >= least_z, scale.z**2 / 2 - scale.log_trials, -np.inf)
        best = evidence.max(axis=0)
        peaks = (best == ndimage.maximum_filter(best, (3, 5), mode="wrap")) & np.isfinite(best)
        indices = np.argwhere(peaks)[np.argsort(-best[peaks], kind="stable")[:most]]
        for a, d in indices:
            n = int(evidence[:, a, d].argmax())
            candidate = Candidate(
                scale,
                scale.apexes[a],
                float(scale.offsets[a]),
                float(scale.directions[d]),
                float(scale.lengths[n]),
                float(scale.z[n, a, d]),
                float(scale.sigma[n, d]),
                float(scale.log_trials[n, a, d]),
            )
            found.append((best[a, d], candidate))
    return [candidate for _, candidate in sorted(found, key=lambda pair: -pair[0])[:most]]


def _search_scale(
    blur: Blur,
    sea: np.ndarray,
    frame: Frame,
    width: float,
    direction_count: int,
    all_lengths: tuple[float, ...],
) -> Scale:
    band = blur(width, SURROUND * width) * sea
    lengths = np.array(all_lengths)
    directions = np.arange(direction_count) * (2 * np.pi / direction_count)
    spacing = 1.25 * width
    apexes, offsets = frame.apexes(spacing)
    sums, wet = half_line_sums(band, sea, apexes, directions, lengths, width)

    # A streak no longer than the hull is the hull's own smear. A length that adds no sea adds no test.
    usable = wet >= max(10 + 4 * width, frame.hull_radius)
    usable[1:] &= wet[1:] > 1.1 * wet[:-1] * usable[:-1]
    responses = sums * usable / np.sqrt(np.maximum(wet, 1))
    weight = frame.weight(offsets[:, None], directions).astype(np.float32)
    _, a, d = np.unravel_index(np.argmax(np.abs(responses) * weight**0.05), responses.shape)
    sigma = Clutter(band, sea, directions, lengths, width).sigma((apexes[a], directions[d]))
    z = responses / sigma[:, None, :]

    # Rice's formula for a smooth field over (distance, direction). Each length and width gets an equal share.
    sideways = np.abs(np.sin(directions - frame.azimuth)).astype(np.float32)
    cells = weight * np.maximum(sideways, 0.1) * spacing * (2 * np.pi / direction_count)
    peaks = _roughness(band, sea) * (wet * usable * cells).sum(axis=(1, 2)) / math.sqrt(12 * (2 * np.pi) ** 3)
    shares = 2 * _OVERLAP * sum(len(scale[2]) for scale in _SCALES)
    log_trials = np.log(shares * np.maximum(peaks, 1), dtype=np.float32)[:, None, None] - np.log(weight)
    return Scale(width, band, lengths, apexes, offsets, directions, z, sigma, log_trials)


def _roughness(band: np.ndarray, sea: np.ndarray) -> float:
    """The band's second spectral moment along one axis, per pixel squared."""
    down = ((band[1:] - band[:-1]) * (sea[1:] & sea[:-1])).ravel()
    right = ((band[:, 1:] - band[:, :-1]) * (sea[:, 1:] & sea[:, :-1])).ravel()
    return float(down @ down + right @ right) / max(2 * float((band**2).sum()), 1e-12)
