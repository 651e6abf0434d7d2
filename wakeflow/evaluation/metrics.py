"""The paper's detection metrics (its Table II), and confidence intervals for them."""

import math
from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95
_NORMAL_QUANTILE = 1.959964
_RESAMPLES = 2000


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else (math.inf if top else math.nan)


@dataclass(frozen=True)
class Counts:
    """A false positive is a confirmed arm that is invisible or lies in the wrong place."""

    tp: int
    tn: int
    fp: int
    fn: int

    @property
    def total(self) -> int:
        return self.tp + self.tn + self.fp + self.fn

    @property
    def sensitivity(self) -> float:
        return _ratio(self.tp, self.tp + self.fn)

    @property
    def specificity(self) -> float:
        return _ratio(self.tn, self.tn + self.fp)

    @property
    def accuracy(self) -> float:
        return _ratio(self.tp + self.tn, self.total)

    @property
    def f1(self) -> float:
        return _ratio(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    @property
    def likelihood_ratio(self) -> float:
        return _ratio(self.sensitivity, 1 - self.specificity)

    @property
    def youden_j(self) -> float:
        return self.sensitivity + self.specificity - 1


def total_counts(per_tile: np.ndarray) -> Counts:
    """Sum rows of (TP, TN, FP, FN)."""
    return Counts(*per_tile.sum(axis=0).tolist())


def resampled_counts(per_tile: np.ndarray) -> list[Counts]:
    """Bootstrap totals. Whole tiles are drawn, because the arms of one tile succeed or fail together.

    Tables of one length get the same draws, so two detectors' resamples are paired.
    """
    n_tiles = len(per_tile)
    draws = np.random.default_rng(0).multinomial(n_tiles, np.full(n_tiles, 1 / n_tiles), _RESAMPLES)
    return [Counts(*totals) for totals in (draws @ per_tile).tolist()]


def percentile_interval(resampled: list[float]) -> tuple[float, float]:
    values = sorted(value for value in resampled if not math.isnan(value))
    if not values:
        return math.nan, math.nan
    tail = int(len(values) * (1 - CONFIDENCE) / 2)
    return values[tail], values[-1 - tail]


def accuracy_lead(per_tile: np.ndarray, other: np.ndarray) -> tuple[float, float, float]:
    """One detector's accuracy less another's on the same tiles, and the ends of its paired interval."""
    pairs = zip(resampled_counts(per_tile), resampled_counts(other), strict=True)
    low, high = percentile_interval([a.accuracy - b.accuracy for a, b in pairs])
    return total_counts(per_tile).accuracy - total_counts(other).accuracy, low, high


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    z_squared = _NORMAL_QUANTILE**2
    centre = successes + z_squared / 2
    half = _NORMAL_QUANTILE * math.sqrt(successes * (trials - successes) / trials + z_squared / 4)
    return max((centre - half) / (trials + z_squared), 0), min((centre + half) / (trials + z_squared), 1)
