import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.seas import bar
from tests.support.wakes import sea_with_ship, streak
from wakeflow.wakes.records import LAND, NO_DATA, OTHER_SHIP, OWN_SHIP, SEA, Surroundings
from wakeflow.wakes.tile import cut_tile


@given(st.floats(0, 59), st.floats(0, 79), st.integers(8, 40), st.integers(1, 4))
def test_tile_pixels_map_back_to_the_image(row, col, size_px, step_px):
    ramp = np.add.outer(100.0 * np.arange(60), np.arange(80)).astype(np.float32)
    tile = cut_tile(ramp, (row, col), size_px, Surroundings(), step_px)
    assert np.abs(np.subtract(tile.centre, (row, col))).max() <= 0.5 + 1e-9
    assert np.array_equal(np.isnan(tile.image), tile.mask == NO_DATA)
    for pixel in np.argwhere(np.isfinite(tile.image))[::37]:
        image_row, image_col = tile.to_image(pixel)
        assert tile.image[tuple(pixel)] == pytest.approx(100 * image_row + image_col, rel=1e-5)


def test_the_mask_says_why_each_pixel_is_left_out():
    power, ship = sea_with_ship(0, 200)
    power *= streak(power.shape, ship, 135, 3.0)
    power[bar(power.shape, 40, 50, 8, 4)] *= 100
    power[:, :10] = np.nan
    land = np.zeros(power.shape, bool)
    land[:15] = True
    tile = cut_tile(power, (99.5, 99.5), 200, Surroundings(land=land, neighbours=((150.0, 40.0),)))
    assert (tile.mask[bar(power.shape, *ship, 14, 4)] == OWN_SHIP).all()
    assert tile.mask[40, 50] == tile.mask[150, 40] == OTHER_SHIP
    assert tile.mask[5, 100] == LAND
    assert tile.mask[100, 5] == NO_DATA
    assert (tile.mask.diagonal()[115:] == SEA).all(), "the bright wake that touches the ship is kept"
