import numpy as np
import pytest

from benchmarks.cfar import scipy_hits
from tests.support.seas import bar, speckle
from wakeflow.ships.cfar import find_hits


@pytest.mark.parametrize(("looks", "blur_px"), [(1, 0), (4.4, 0), (20, 0), (4.5, 0.85)])
def test_false_alarm_rate_is_the_one_asked_for(looks, blur_px):
    sea = speckle((1600, 1600), 1, looks, blur_px) * np.linspace(0.02, 0.017, 1600, dtype=np.float32)
    for rate in (1e-3, 1e-4, 2e-5):
        hits, _ = find_hits(sea, 32, rate)
        assert 0.5 < len(hits) / (rate * sea.size) < 2


def test_hits_are_those_of_the_same_test_in_scipy():
    sea = speckle((256, 320))
    sea[bar(sea.shape, 100, 90, 20, 4, 30)] *= 30
    own, peer = find_hits(sea, 32, 1e-3)[0], scipy_hits(sea, 1e-3)
    assert len(own) > 100
    assert {*map(tuple, own)} == {*map(tuple, peer)}


def test_ships_do_not_raise_their_own_threshold():
    sea = speckle((320, 320))
    crowded = sea.copy()
    crowded[16::32, 16::32][np.random.default_rng(0).random((10, 10)) < 0.6] = 1e4
    empty, full = (find_hits(image, 32, 1e-9)[1].threshold[0, 3:7, 3:7] for image in (sea, crowded))
    np.testing.assert_allclose(full, empty, rtol=0.05)


def test_an_anchorage_with_a_ship_in_every_cell_keeps_the_seas_threshold():
    sea = speckle((320, 320))
    crowded = sea.copy()
    for row, col in np.ndindex(13, 13):
        crowded[bar(sea.shape, 10 + 25 * row, 10 + 25 * col, 12, 3, 40)] = 1000
    empty, full = (find_hits(image, 32, 1e-9)[1].threshold[0, 3:7, 3:7] for image in (sea, crowded))
    np.testing.assert_allclose(full, empty, rtol=0.1)


@pytest.mark.parametrize("floor", [0, -np.inf])
def test_dark_sea_with_its_noise_subtracted_gives_no_more_false_alarms(floor):
    sea = np.maximum(speckle((800, 800), 1, 4.5, 0.85) - 1, floor)
    assert len(find_hits(sea, 32, 1e-5)[0]) < 2e-5 * sea.size
