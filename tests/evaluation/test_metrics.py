import math

import numpy as np
import pytest
from scipy import stats

from wakeflow.evaluation.scoring import (
    Counts,
    accuracy_lead,
    percentile_interval,
    resampled_counts,
    wilson_interval,
)


@pytest.mark.parametrize(
    ("counts", "published"),
    [
        pytest.param((69, 43, 25, 3), (95.83, 63.24, 80.00, 0.83, 2.61, 0.59), id="GMC"),
        pytest.param((49, 40, 45, 6), (89.09, 47.06, 63.57, 0.66, 1.68, 0.36), id="L1"),
        pytest.param((56, 37, 46, 1), (98.25, 44.58, 66.43, 0.70, 1.77, 0.43), id="L0.2"),
        pytest.param((53, 42, 43, 2), (96.36, 49.41, 67.86, 0.70, 1.90, 0.46), id="L0.5"),
        pytest.param((47, 45, 41, 7), (87.04, 52.33, 65.71, 0.66, 1.83, 0.39), id="L0.8"),
        pytest.param((50, 48, 37, 5), (90.91, 56.47, 70.00, 0.70, 2.09, 0.47), id="TV"),
        pytest.param((47, 41, 45, 7), (87.04, 47.67, 62.86, 0.64, 1.66, 0.35), id="nuclear"),
        pytest.param((47, 50, 37, 6), (88.68, 57.47, 69.29, 0.69, 2.09, 0.46), id="Graziano"),
        pytest.param((54, 36, 47, 3), (94.74, 43.37, 64.29, 0.68, 1.67, 0.38), id="Log-Hough"),
    ],
)
def test_the_papers_rows_follow_from_their_counts(counts, published):
    c = Counts(*counts)
    values = (
        100 * c.sensitivity,
        100 * c.specificity,
        100 * c.accuracy,
        c.f1,
        c.likelihood_ratio,
        c.youden_j,
    )
    assert c.total == 140
    assert tuple(round(value, 2) for value in values) == published


def test_undefined_metrics_are_not_zero():
    assert math.isnan(Counts(0, 5, 0, 0).sensitivity)
    assert Counts(3, 2, 0, 0).likelihood_ratio == math.inf


@pytest.mark.parametrize("successes", [0, 4, 83])
def test_wilson_agrees_with_scipy(successes):
    expected = stats.binomtest(successes, 83).proportion_ci(method="wilson")
    assert wilson_interval(successes, 83) == pytest.approx(tuple(expected), abs=1e-6)


def test_the_bootstrap_counts_tiles_and_not_arms():
    all_or_nothing = np.array([(3, 2, 0, 0)] * 140 + [(0, 0, 5, 0)] * 60)
    interval = percentile_interval([counts.accuracy for counts in resampled_counts(all_or_nothing)])
    assert interval == pytest.approx(wilson_interval(140, 200), abs=0.012)


def test_a_lead_on_every_tile_is_certain_however_the_tiles_vary():
    right = np.random.default_rng(0).integers(0, 5, 50)
    worse = np.column_stack([right, 0 * right, 5 - right, 0 * right])
    assert accuracy_lead(worse + np.array([1, 0, -1, 0]), worse) == pytest.approx((0.2, 0.2, 0.2))
