"""Results as Markdown tables. Brackets hold 95% confidence intervals."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from wakeflow.evaluation.metrics import (
    accuracy_lead,
    percentile_interval,
    resampled_counts,
    total_counts,
    wilson_interval,
)
from wakeflow.evaluation.scoring import DIRECTION_TOLERANCE_DEG, direction_error_deg, is_hit
from wakeflow.evaluation.trials import Results, Trial, per_tile_counts

# Each metric's attribute, heading, factor and decimals.
_METRICS = (
    ("sensitivity", "Sensitivity %", 100, 1),
    ("specificity", "Specificity %", 100, 1),
    ("accuracy", "Accuracy %", 100, 1),
    ("f1", "F1", 1, 2),
    ("likelihood_ratio", "LR+", 1, 1),
    ("youden_j", "Youden's J", 1, 2),
)
_ARM_HEADINGS = ["TP", "TN", "FP", "FN", *(heading for _, heading, _, _ in _METRICS)]


def markdown(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(" ".join(str(cell).split()).replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(headings), "|" + "---|" * len(headings), *map(line, rows)])


def share(successes: int, trials: int) -> str:
    if not trials:
        return "n/a"
    low, high = wilson_interval(successes, trials)
    return f"{100 * successes / trials:.1f}% [{100 * low:.1f}, {100 * high:.1f}] ({successes} of {trials:,})"


def points_ahead(per_tile: np.ndarray, other: np.ndarray) -> str:
    return "{:+.1f} [{:+.1f}, {:+.1f}]".format(*(100 * value for value in accuracy_lead(per_tile, other)))


def _arm_cells(per_tile: np.ndarray) -> list[object]:
    counts, resampled = total_counts(per_tile), resampled_counts(per_tile)
    cells: list[object] = [counts.tp, counts.tn, counts.fp, counts.fn]
    for name, _, factor, decimals in _METRICS:
        value = getattr(counts, name)
        low, high = percentile_interval([getattr(sample, name) for sample in resampled])
        texts = [f"{factor * number:.{decimals}f}" for number in (value, low, high)]
        # Resampling says nothing when every tile agrees.
        interval = "" if low == high else f" [{texts[1]}, {texts[2]}]"
        cells.append("n/a" if math.isnan(value) else texts[0] + interval)
    return cells


def arm_table(results: Results) -> str:
    """The paper's metrics, best accuracy first, with each detector's paired distance from the best."""
    counts = {name: per_tile_counts(trials) for name, trials in results.items()}
    ranking = sorted(counts, key=lambda name: -total_counts(counts[name]).accuracy)
    rows = (
        [name, *_arm_cells(counts[name]), points_ahead(counts[name], counts[ranking[0]]) if rank else ""]
        for rank, name in enumerate(ranking)
    )
    return markdown(["Detector", *_ARM_HEADINGS, "Points from the best"], rows)


def split_by_sensor(results: Results) -> dict[str, Results]:
    sensors = sorted({trial.label.sensor for trials in results.values() for trial in trials})
    return {
        sensor or "not given": {
            name: [trial for trial in trials if trial.label.sensor == sensor]
            for name, trials in results.items()
        }
        for sensor in sensors
    }


def arm_table_by_sensor(results: Results) -> str:
    rows = (
        [sensor, name, *_arm_cells(per_tile_counts(trials))]
        for sensor, part in split_by_sensor(results).items()
        for name, trials in part.items()
    )
    return markdown(["Sensor", "Detector", *_ARM_HEADINGS], rows)


def wake_table(results: Results) -> str:
    """Whole wakes, scored by direction alone; by sensor too where the labels name several."""
    parts = split_by_sensor(results)
    parts = {"all": results} | (parts if len(parts) > 1 else {})
    rows = (
        [sensor, name, *_wake_cells(trials)]
        for sensor, part in parts.items()
        for name, trials in part.items()
    )
    hits = f"Wakes found within {DIRECTION_TOLERANCE_DEG:g}°"
    return markdown(["Sensor", "Detector", hits, "False wakes", "Median error of the hits"], rows)


def _wake_cells(trials: Sequence[Trial]) -> list[str]:
    without = [trial.wake.found for trial in trials if trial.label.direction_deg is None]
    errors = [direction_error_deg(t.wake, t.label) for t in trials if is_hit(t.wake, t.label)]
    median = f"{np.median(errors):.1f}°" if errors else "n/a"
    return [share(len(errors), len(trials) - len(without)), share(sum(without), len(without)), median]
