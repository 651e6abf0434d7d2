"""Receiver operating characteristics, made by moving the threshold on the scores."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from wakeflow.evaluation.metrics import total_counts
from wakeflow.evaluation.scoring import DIRECTION_TOLERANCE_DEG, direction_error_deg, is_hit
from wakeflow.evaluation.trials import Results, Trial, per_tile_counts

_THRESHOLDS = 60


def arm_rates(trials: Sequence[Trial], least_score: float | None = None) -> tuple[float, float]:
    """(1 - specificity, sensitivity) over single arms."""
    counts = total_counts(per_tile_counts(trials, least_score))
    return 1 - counts.specificity, counts.sensitivity


def wake_rates(trials: Sequence[Trial], least_score: float | None = None) -> tuple[float, float]:
    """(share of false wakes, share of hits) over whole wakes.

    A detector that says "no wake" may give no direction, so a lower threshold can gain it no hits.
    """
    hits, false = [], []
    for trial in trials:
        wake, label = trial.wake, trial.label
        if least_score is None:
            found, hit = wake.found, is_hit(wake, label)
        else:
            found = wake.score is not None and wake.score >= least_score
            hit = found and direction_error_deg(wake, label) <= DIRECTION_TOLERANCE_DEG
        if label.direction_deg is None:
            false.append(found)
        else:
            hits.append(hit)
    return float(np.mean(false)), float(np.mean(hits))


def plot_roc(results: Results, by_arm: bool) -> Figure:
    """A curve for each detector, with a dot at its own thresholds."""
    rates = arm_rates if by_arm else wake_rates
    figure = Figure(figsize=(5.5, 5), dpi=110, layout="constrained")
    axes = figure.subplots()
    for name, trials in results.items():
        wakes = [trial.wake for trial in trials]
        scores = [a.score for w in wakes for a in w.candidates] if by_arm else [w.score for w in wakes]
        known = [score for score in scores if score is not None] or [0.0]
        thresholds = np.unique(np.quantile(known, np.linspace(0, 1, _THRESHOLDS), method="nearest"))
        (curve,) = axes.plot(*np.transpose([rates(trials, t) for t in thresholds]), label=name, linewidth=1.2)
        axes.plot(*rates(trials), "o", color=curve.get_color())
    if by_arm:
        axes.set(xlabel="1 − specificity", ylabel="Sensitivity")
    else:
        axes.set(xlabel="False wakes", ylabel=f"Wakes found within {DIRECTION_TOLERANCE_DEG:g}°")
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure
