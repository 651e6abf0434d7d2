import numpy as np
import pytest
from scipy.io import loadmat

from wakeflow import InputError, detect_wake
from wakeflow.config.wakes import PaperSettings
from wakeflow.simulation.sets import set_tile
from wakeflow.wakes.paper.detect import detect, estimate_shape
from wakeflow.wakes.records import LAND, OWN_SHIP, SEA, Surroundings, Tile

PRIORS = ["gmc", "l1", "lp", "tv", "nuclear", "cauchy"]
VARIANTS = [("graziano", "gmc"), ("log-hough", "gmc"), *[("paper", prior) for prior in PRIORS]]
# Turn from the turbulent wake, and contrast.
FIVE_ARMS = ((0, -0.7), (3.5, 1.0), (-3.5, 0.6), (-18, 0.8), (16, 0.5))
SIZE = 161
QUICK = PaperSettings(angle_step_deg=1.0)


def turn(direction_deg, reference_deg):
    return (direction_deg - reference_deg + 180) % 360 - 180


def paint(direction_deg, arms=FIVE_ARMS, shift=(8, 0), size=SIZE, width=0.8):
    """Half-lines from an apex beside the centre, under mild speckle."""
    rows, cols = np.mgrid[:size, :size] - (size - 1) / 2 - np.reshape(shift, (2, 1, 1))
    image = np.ones((size, size))
    for turn_deg, contrast in arms:
        angle = np.radians(direction_deg + turn_deg)
        along, across = (
            cols * np.sin(angle) - rows * np.cos(angle),
            cols * np.cos(angle) + rows * np.sin(angle),
        )
        image *= 1 + contrast * (along > 0) * np.exp(-((across / width) ** 2) / 2)
    return (image * np.random.default_rng(0).gamma(60, 1 / 60, image.shape)).astype(np.float32)


def search(image, method="paper", prior="gmc", mask=None, surroundings=Surroundings(), **settings):  # noqa: B008
    mask = np.full(image.shape, SEA, np.uint8) if mask is None else mask
    return detect(
        Tile(image, mask, (0, 0)), method, prior, 0.5, QUICK.model_copy(update=settings), surroundings
    )


def assert_arms(wake, direction_deg, arms=FIVE_ARMS):
    found = sorted(turn(arm.direction_deg, direction_deg) for arm in wake.arms)
    assert found == pytest.approx(sorted(turn_deg for turn_deg, _ in arms), abs=1.6)


@pytest.mark.parametrize(("method", "prior"), VARIANTS)
@pytest.mark.slow
def test_every_variant_finds_five_arms_at_any_scale(method, prior):
    wake, scaled = (search(paint(125) * scale, method, prior) for scale in (1, 1000))
    assert [arm.kind for arm in wake.arms] == ["turbulent", "narrow_v", "narrow_v", "kelvin", "kelvin"]
    assert_arms(wake, 125)
    assert wake.apex == pytest.approx((88, 80), abs=2.5)
    assert (wake.solution is None) if method == "graziano" else wake.solution.converged
    for arm, other in zip(wake.candidates, scaled.candidates, strict=True):
        assert (arm.start, arm.end, arm.confirmed) == (other.start, other.end, other.confirmed)
        assert arm.f_index == pytest.approx(other.f_index, abs=1e-5)


@pytest.mark.parametrize("direction_deg", [0, 2, 90, 178, 180, 225, 270, 358])
def test_wakes_along_the_axes_and_across_the_seam_work_like_any_other(direction_deg):
    wake = search(paint(direction_deg))
    assert_arms(wake, direction_deg)
    assert abs(turn(wake.direction_deg, direction_deg)) <= 1


@pytest.mark.parametrize("method", ["paper", "graziano"])
def test_invisible_arms_are_tested_and_dropped(method):
    visible = ((0, -0.7), (3.5, 1.0), (-18, 0.8))
    wake = search(paint(300, visible), method)
    assert [arm.confirmed for arm in wake.candidates] == [True, True, False, True, False]
    assert_arms(wake, 300, visible)


def test_the_apex_is_sought_along_azimuth():
    image = paint(10, shift=(0, 14))
    wake = search(image, surroundings=Surroundings(azimuth_deg=90))
    assert_arms(wake, 10)
    assert wake.apex == pytest.approx((80, 94), abs=1.5)
    assert search(image).candidates[0].f_index > wake.candidates[0].f_index + 0.2


def test_the_shift_bound_is_a_tenth_of_the_tile_unless_taken_from_the_geometry():
    image, known = paint(90, shift=(40, 0)), Surroundings(max_offset_px=50)
    assert abs(search(image, surroundings=known).candidates[0].start[0] - 80) < SIZE / 10 + 3
    assert search(image, surroundings=known, max_shift_fraction=None).apex == pytest.approx(
        (120, 80), abs=1.5
    )


def test_windows_and_margins_are_settings():
    wide = ((0, -0.7), (7, 1.0), (-27, 0.8))
    assert_arms(
        search(paint(60, wide), narrow_v_window_deg=8, kelvin_min_deg=22, kelvin_max_deg=30), 60, wide
    )
    image = paint(60)
    assert [arm.kind for arm in search(image, bright_min_f=2).arms] == ["turbulent"]
    assert "kelvin" not in [arm.kind for arm in search(image, half_line_window_deg=8).arms]
    nothing = search(image, bright_min_f=2, turbulent_max_f=-0.95)
    assert (nothing.found, nothing.direction_deg, len(nothing.candidates)) == (False, None, 5)
    assert search(image, max_iterations=1).flags == ("not_converged",)


def test_masked_ships_dilute_f_only_when_mean_filled_and_land_never_does():
    image, mask = paint(90, ((0, -0.6),), shift=(0, 0), width=2), np.zeros((SIZE, SIZE), np.uint8)
    mask[70:91, 70:110], mask[:, 140:] = OWN_SHIP, LAND
    image[mask != SEA] = 500
    filled, ignored, graziano = (
        search(image, mask=mask, **options).candidates[0]
        for options in ({}, {"mask_fill": "ignore"}, {"method": "graziano"})
    )
    assert [filled.f_index, ignored.f_index, graziano.f_index] == pytest.approx([-0.3, -0.6, -0.6], abs=0.07)
    assert filled.end[1] == pytest.approx(139, abs=1)


@pytest.mark.parametrize("size", [320, 401])
def test_points_come_back_in_the_callers_pixels_after_multilooking(size):
    image = paint(250, size=size, shift=(-20, 0), width=1.8)
    settings = QUICK.model_copy(update={"max_grid_px": 160})
    tile = Tile(image, np.zeros(image.shape, np.uint8), (1000.5, 50.5), step_px=2)
    wake = detect(tile, "paper", "gmc", 0.5, settings, Surroundings())
    assert tile.to_tile(wake.apex) == pytest.approx(((size - 1) / 2 - 20, (size - 1) / 2), abs=3)
    assert np.all(np.less_equal(wake.estimate.values.shape, estimate_shape(size, settings)))


def test_a_ship_at_the_images_edge_works():
    image = paint(130)[60:, 65:]
    assert abs(turn(detect_wake(image, (20, 15), method="paper", tile_px=SIZE).direction_deg, 130)) <= 1.5


def test_decibels_passed_as_power_are_refused():
    with pytest.raises(InputError, match="decibels"):
        search(paint(0) - 20)


def test_empty_windows_are_refused():
    with pytest.raises(ValueError, match="kelvin_max_deg"):
        PaperSettings(kelvin_min_deg=25)


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.slow
def test_the_papers_simulated_case_keeps_visible_kelvin_arms_and_drops_the_other(index):
    tile = set_tile("kelvin-only", index)
    for prior in ("gmc", "l1", "tv"):
        wake = detect_wake(tile.image, tile.ship, method="paper", prior=prior, paper={"search": "kelvin"})
        assert [arm.kind for arm in wake.candidates] == ["kelvin", "kelvin"]
        found = sorted(arm.direction_deg for arm in wake.arms)
        assert found == pytest.approx(sorted(arm.direction_deg for arm in tile.arms), abs=5)
        if len(found) == 2:
            assert wake.direction_deg == pytest.approx(tile.direction_deg, abs=3)
        else:
            assert (wake.direction_deg, wake.flags) == (None, ("one_kelvin_arm",))


@pytest.mark.parametrize(
    ("name", "track_deg", "least_deg", "most_deg"),
    [("terrasarx", 141.5, 139, 162), ("second", 157, 155, 161)],
)
def test_lines_lie_on_the_wakes_of_the_authors_tiles(samples, name, track_deg, least_deg, most_deg):
    tile = loadmat(samples / "wakes" / f"authors-{name}.mat")["Image"]
    wake = detect_wake(tile, method="paper")
    assert wake.tile.image.shape == tile.shape
    assert wake.direction_deg == pytest.approx(track_deg, abs=1)
    assert [arm.kind for arm in wake.arms][:2] == ["turbulent", "narrow_v"]
    assert all(least_deg <= arm.direction_deg <= most_deg for arm in wake.arms)
