from collections import Counter

import numpy as np
import pytest

from wakeflow.errors import InputError
from wakeflow.simulation import set_tile
from wakeflow.simulation.sets import arm_visibility
from wakeflow.simulation.vessel import TrueArm


@pytest.fixture(scope="module")
def one_cycle():
    return [set_tile("five-arm", index) for index in range(28)]


@pytest.mark.slow
def test_the_five_arm_set_has_the_mix_of_the_papers_table(one_cycle):
    sensors = Counter(tile.sensor.name for tile in one_cycle)
    assert sensors == {"terrasar-x": 12, "alos-2": 4, "cosmo-skymed": 4, "sentinel-1": 8}
    kinds = Counter(arm.kind for tile in one_cycle for arm in tile.arms)
    assert kinds == {"turbulent": 28, "narrow_v": 31, "kelvin": 18}
    assert sum(len(tile.arms) == 5 for tile in one_cycle) == 2
    assert len({int(tile.direction_deg // 90) for tile in one_cycle}) == 4
    assert all(abs(tile.apex[0] - tile.ship[0]) < len(tile.image) / 10 for tile in one_cycle)


def test_labelled_arms_are_visible_and_their_unlabelled_mirror_images_are_not(one_cycle):
    visible, mirrored = [], []
    for tile in one_cycle:
        visible += [arm_visibility(tile, arm)[1] for arm in tile.arms]
        for arm in tile.arms[1:]:
            if sum(other.kind == arm.kind for other in tile.arms) == 1:
                mirrored.append(
                    arm_visibility(tile, TrueArm(arm.kind, 2 * tile.direction_deg - arm.direction_deg))[1]
                )
    assert min(visible) >= 5
    assert max(mirrored) < 3 and np.median(mirrored) < 0.5


def test_wake_free_tiles_vary_and_hold_no_wake():
    tiles = [set_tile("no-wake", index) for index in range(8)]
    assert all(tile.direction_deg is None and not tile.arms for tile in tiles)
    assert any(tile.neighbours for tile in tiles)
    assert np.array_equal(set_tile("no-wake", 3).image, tiles[3].image)
    assert not np.array_equal(set_tile("no-wake", 3, seed=1).image, tiles[3].image)


def test_an_unknown_set_is_refused():
    with pytest.raises(InputError, match="choose from five-arm"):
        set_tile("six-arm", 0)
