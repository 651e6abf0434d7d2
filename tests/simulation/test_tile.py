from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

from wakeflow.errors import InputError
from wakeflow.simulation import SENSORS, Painter, Sea, Ship, WakeLook, simulate_tile
from wakeflow.simulation.radar_grid import Box, Speckle

S1 = SENSORS["sentinel-1"]
SMOOTH = replace(S1, looks=40)
CALM = Sea(wind_ms=4, gusts_db=0)


def neighbour_correlation(image):
    change = image - image.mean()
    return np.mean(change[:, 1:] * change[:, :-1]) / change.var()


def test_a_seed_gives_one_image():
    first, again, other = (simulate_tile(seed, size_px=64).image for seed in (1, 1, 2))
    assert first.dtype == np.float32 and first.min() > 0
    assert np.array_equal(first, again) and not np.allclose(first, other)


@pytest.mark.parametrize("looks", [1, 2, 4.4, 10.7])
def test_speckle_has_the_looks_asked_for(looks):
    speckle = Speckle(replace(S1, looks=looks), (512, 512), (0,)).cut(Box(-300, 700, 100, 900))
    assert speckle.mean() == pytest.approx(1, abs=0.02)
    assert speckle.mean() ** 2 / speckle.var() == pytest.approx(looks, rel=0.04)


def test_speckle_does_not_repeat_with_its_period():
    speckle = Speckle(S1, (128, 128), (0,))
    first, second = (speckle.cut(Box(0, 128, left, left + 128)).ravel() for left in (0, 128))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_sea_and_hulls_match_real_sentinel1_chips(samples):
    def describe(image):
        sea = image[:12]
        decibels = 10 * np.log10([np.median(sea), image.max()])
        return (*decibels, sea.mean() ** 2 / sea.var(), neighbour_correlation(sea))

    ships = pd.read_csv(samples / "ais-chips" / "ships.csv").query("length_m >= 80")[::2]
    real, simulated = [], []
    for seed, ship in enumerate(ships.itertuples()):
        chip = tifffile.imread(samples / "ais-chips" / ship.chip)
        real.append(describe(chip[1] if len(chip) == 2 else chip[..., 1]))
        sensor = replace(S1, incidence_deg=ship.incidence_deg)
        simulated.append(
            describe(simulate_tile(seed, sensor=sensor, size_px=64, length_m=ship.length_m, wake=None).image)
        )
    sea_db, peak_db, looks, correlation = np.median(simulated, axis=0) - np.median(real, axis=0)
    assert abs(sea_db) < 3 and abs(peak_db) < 3 and abs(correlation) < 0.08
    # Real seas have more texture than this light wind gives, and so show about one look fewer.
    assert -0.5 < looks < 1.2


@pytest.mark.parametrize(("direction_deg", "sign"), [(270, 1), (90, -1)])
def test_a_receding_ship_is_imaged_back_along_the_track(direction_deg, sign):
    tile = simulate_tile(direction_deg=direction_deg, speed_ms=10)
    assert (tile.apex[0] - tile.ship[0]) * 10 == pytest.approx(sign * 723, rel=0.01)
    assert ndimage.center_of_mass(tile.image > 1) == pytest.approx(tile.ship, abs=1.5)


def test_each_arm_lies_where_the_truth_says():
    look = WakeLook(narrow_v_db=(0, 4), kelvin_db=(3, 0), narrow_v_angle_deg=4, length_m=5000)
    tile = simulate_tile(sensor=SMOOTH, size_px=384, direction_deg=200, wake=look, sea=CALM, speed_ms=4)
    angles_deg, along = np.arange(170, 230, 0.25), np.arange(80, 160)[:, None]
    rows, cols = -along * np.cos(np.radians(angles_deg)), along * np.sin(np.radians(angles_deg))
    profile = ndimage.map_coordinates(tile.image, (tile.apex[0] + rows, tile.apex[1] + cols), order=1).mean(0)
    truth = {arm.kind: arm.direction_deg for arm in tile.arms}
    assert truth == pytest.approx({"turbulent": 200, "narrow_v": 196, "kelvin": 219.47}, abs=0.01)
    assert angles_deg[profile.argmin()] == pytest.approx(200, abs=0.5)
    assert angles_deg[(profile * (angles_deg < 210)).argmax()] == pytest.approx(196, abs=0.5)
    assert angles_deg[(profile * (angles_deg > 210)).argmax()] == pytest.approx(219.47, abs=0.5)


def wake_effect_db(**look):
    """A wake that trails downwards, over the same sea and speckle without it."""
    shared = {"size_px": 384, "direction_deg": 180, "speed_ms": 4, "length_m": 200, "brightness_db": -40}
    shared["sensor"] = replace(S1, noise_floor_db=-60)
    wake = WakeLook(narrow_v_db=(0, 0), length_m=2200, **look)
    return 10 * np.log10(simulate_tile(wake=wake, **shared).image / simulate_tile(wake=None, **shared).image)


def test_the_turbulent_wake_widens_and_fades():
    effect = wake_effect_db()
    near, far = effect[215:245].mean(0), effect[350:380].mean(0)
    assert near.min() < 2 * far.min() < 0
    assert far.sum() / far.min() > 1.15 * near.sum() / near.min()


def test_a_turn_to_starboard_leaves_the_wake_on_the_starboard_quarter():
    assert wake_effect_db(turn_deg_per_km=10)[292].argmin() == pytest.approx(192 + 8.7, abs=1)


def test_a_ship_at_rest_has_no_wake_and_no_offset():
    tile = simulate_tile(size_px=64, speed_ms=0)
    assert (tile.direction_deg, tile.arms, tile.apex) == (None, (), tile.ship)


def test_sidelobes_run_along_both_axes():
    image = simulate_tile(
        sensor=SMOOTH, size_px=128, wake=None, length_m=30, brightness_db=20, sea=CALM
    ).image
    diagonal = image[85:100, 85:100].mean()
    assert min(image[85:100, 63:66].mean(), image[63:66, 85:100].mean()) > 1.5 * diagonal


def test_a_bright_ship_outside_the_tile_leaves_a_ghost_in_it():
    far = Ship(30 + 462, 100, speed_ms=0, length_m=60, brightness_db=25)
    tile = simulate_tile(size_px=128, length_m=10, brightness_db=-30, wake=None, neighbours=[far])
    assert np.unravel_index(tile.image.argmax(), (128, 128)) == pytest.approx((30, 100), abs=4)
    assert tile.neighbours == ()


@pytest.mark.parametrize(
    ("clutter", "low", "high"),
    [({"front_db": 3}, 2.3, 3), ({"slicks": 3}, 2, 15), ({"gradient_db": 4}, 3, 6)],
)
def test_clutter_changes_the_sea_by_its_decibels(clutter, low, high):
    plain, changed = (simulate_tile(size_px=128, wake=None, sea=Sea(8, **c)).image for c in ({}, clutter))
    assert low < np.ptp(10 * np.log10(changed / plain)) < high


def test_blocks_of_a_rotated_raster_join_without_a_seam():
    painter = Painter((200, 240), [Ship(90, 130, 70, 5)], azimuth_deg=348, look_deg=78)
    halves = [painter.paint(cols=cols) for cols in (slice(0, 125), slice(125, None))]
    np.testing.assert_allclose(np.hstack(halves), painter.paint(), rtol=1e-3)


@pytest.mark.parametrize(
    ("azimuth_deg", "look_deg", "shift"), [(0, 90, (1, 0)), (0, 270, (-1, 0)), (180, 90, (-1, 0))]
)
def test_the_painter_follows_the_flight_and_the_look_side(azimuth_deg, look_deg, shift):
    painter = Painter((200, 200), [Ship(100, 100, 90, 5)], azimuth_deg=azimuth_deg, look_deg=look_deg)
    expected = 100 + 36.1 * np.array(shift)
    assert painter.truth.loc[0, ["row", "col"]].tolist() == pytest.approx(expected, abs=0.3)
    assert ndimage.center_of_mass(painter.paint() > 1) == pytest.approx(expected, abs=1.5)
    assert painter.paint()[99:102, 20:80].mean() < 0.7 * painter.paint()[99:102, 120:180].mean()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: simulate_tile(sensor="envisat"), "choose from sentinel-1"),
        (lambda: simulate_tile(size_px=100_000), "32 to 4096"),
        (lambda: simulate_tile(speed_ms=-1), "speed_ms must be"),
        (lambda: simulate_tile(-1), "seed"),
        (lambda: Sea(wind_ms=float("nan")), "wind_ms must be"),
        (lambda: Sea(front_db=float("inf")), "front_db must be"),
        (lambda: replace(S1, polarisation="VH"), "VV or HH"),
        (lambda: Painter((64, 64), [], look_deg=120), "right angles"),
    ],
)
def test_bad_requests_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
