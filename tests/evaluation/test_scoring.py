import numpy as np
import pandas as pd
import pytest

from wakeflow.evaluation.cases import ALTERATIONS, alter
from wakeflow.evaluation.labels import Label
from wakeflow.evaluation.motion import match_truth
from wakeflow.evaluation.report import arm_rates, wake_rates
from wakeflow.evaluation.scoring import arm_counts, box_counts, is_hit
from wakeflow.evaluation.trials import Trial
from wakeflow.wakes.records import Arm, Wake

KINDS = ("turbulent", "narrow_v", "kelvin")
APEX = (100.0, 100.0)
LABEL = Label("tile", APEX, 359, APEX, (("turbulent", 359), ("narrow_v", 2), ("kelvin", 341)))


def arm(kind, direction_deg, start=APEX, score=1.0, confirmed=True):
    return Arm(kind, start, (0, 0), direction_deg, 0.0, score, confirmed)


RIGHT = [arm("turbulent", 0), arm("narrow_v", 2.5), arm("kelvin", 344)]


@pytest.mark.parametrize(
    ("arms", "tp_tn_fp_fn"),
    [
        pytest.param(RIGHT, (3, 2, 0, 0), id="all right"),
        pytest.param([], (0, 2, 0, 3), id="nothing confirmed"),
        pytest.param([*RIGHT, arm("kelvin", 17)], (3, 1, 1, 0), id="an invisible arm"),
        pytest.param([*RIGHT[:2], arm("kelvin", 349)], (2, 2, 1, 0), id="mislocated"),
        pytest.param([*RIGHT[:2], arm("kelvin", 17)], (2, 1, 1, 1), id="the wrong side"),
        pytest.param([*RIGHT, arm("kelvin", 342)], (3, 1, 1, 0), id="one arm twice"),
        pytest.param([arm("turbulent", 179), *RIGHT[1:]], (2, 2, 1, 0), id="the wrong half"),
        pytest.param([arm("turbulent", 359, (100, 110)), *RIGHT[1:]], (2, 2, 1, 0), id="parallel"),
        pytest.param([arm("turbulent", 359, (80, 100)), *RIGHT[1:]], (3, 2, 0, 0), id="starts late"),
        pytest.param([*RIGHT[:2], arm("narrow_v", 341)], (2, 1, 1, 1), id="the wrong kind"),
    ],
)
def test_each_of_five_places_counts_once(arms, tp_tn_fp_fn):
    assert tuple(arm_counts(arms, LABEL, 100, KINDS)) == tp_tn_fp_fn


def test_a_hit_is_found_and_within_ten_degrees_across_north():
    wakes = [Wake(True, 3, 9), Wake(True, 3, 9.5), Wake(False, 1, 359), Wake(True, 3, None)]
    assert [is_hit(wake, LABEL) for wake in wakes] == [True, False, False, False]


def test_a_box_is_claimed_once_within_three_pixels():
    boxes = np.array([(10, 10, 20, 30), (50, 50, 60, 60), (80, 80, 90, 90)])
    points = np.array([(15, 20), (16, 21), (63, 47), (94, 85)])
    assert tuple(box_counts(points, boxes)) == (2, 2, 1)


def test_the_roc_threshold_moves_over_unconfirmed_candidates():
    candidates = (
        *RIGHT[:2],
        arm("kelvin", 341, score=0.5, confirmed=False),
        arm("kelvin", 17, score=0.2, confirmed=False),
    )
    trial = Trial(LABEL, Wake(True, 3, 0, APEX, candidates), 100, KINDS)
    assert arm_rates([trial]) == pytest.approx((0, 2 / 3))
    assert arm_rates([trial], 0.4) == (0, 1) and arm_rates([trial], 0.1) == (0.5, 1)
    empty = Trial(Label("sea", APEX, None), Wake(False, 1.5), 100, KINDS)
    assert [wake_rates([trial, empty], score) for score in (None, 1, 4)] == [(0, 1), (1, 1), (0, 0)]


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_an_altered_image_keeps_its_labels(alteration):
    rows, cols = np.mgrid[:120, :160]
    ship, astern = (50, 100), (80, 70)
    image = sum(
        peak * np.exp(-((rows - r) ** 2 + (cols - c) ** 2) / 8)
        for peak, (r, c) in ((250, ship), (100, astern))
    )
    altered = alter(image.astype(np.uint8), alteration, np.array([ship]))
    found = np.argwhere(altered.image > 125).mean(axis=0)
    assert altered.image.dtype == np.uint8
    assert found == pytest.approx(altered.point(*ship), abs=0.3)
    angle, distance = np.radians(altered.direction_deg(225)), np.hypot(30, 30) * abs(altered.gain[0])
    assert (
        altered.image[round(found[0] - distance * np.cos(angle)), round(found[1] + distance * np.sin(angle))]
        > 70
    )


def test_a_ship_that_is_missed_or_unmeasured_counts_as_an_infinite_error():
    truth = pd.DataFrame(
        {"row": [10, 200, 400], "col": 50, "heading_deg": 359, "speed_ms": 5, "look_bearing_deg": 80}
    )
    ships = pd.DataFrame({"row": [201, 12], "col": 50, "heading_deg": [None, 1], "speed_ms": [None, 5.5]})
    table = match_truth(
        truth,
        ships.assign(wake_found=[False, True], wake_score=3, heading_sigma_deg=1, speed_sigma_ms=1, flags=""),
    )
    assert table.heading_error_deg.tolist() == [2, np.inf, np.inf]
    assert table.detected.tolist() == [True, True, False]
    assert table.from_range_deg[0] == 81
    assert not match_truth(
        truth,
        ships[:0].assign(wake_found=True, wake_score=3, heading_sigma_deg=1, speed_sigma_ms=1, flags=""),
    ).detected.any()
