import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import iradon, radon

from wakeflow import InputError, RadonOperator

HALF_TURN = np.arange(180.0)
ANY_ANGLES = [0, 90, 180, 270, 360, -33.3, 45, 45, 89.999, 401.5, 135, 7]


def relative_error(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def blob(operator, row, col, sigma):
    """A Gaussian at (row, col) from the middle pixel, and its exact projections."""
    axis = np.arange(operator.size) - operator.size // 2
    image = np.exp(-((axis[:, None] - row) ** 2 + (axis - col) ** 2) / (2 * sigma**2))
    angles = np.radians(operator.angles_deg)
    distances = operator.offsets_px[:, None] - col * np.cos(angles) + row * np.sin(angles)
    return image, np.sqrt(2 * np.pi) * sigma * np.exp(-(distances**2) / (2 * sigma**2))


@pytest.mark.parametrize("size", [96, 101])
@pytest.mark.parametrize("angles", [HALF_TURN, ANY_ANGLES, [30]])
@pytest.mark.parametrize("place", [(0, 0, 10), (-20, 11, 4), (41, -41, 1.5)])
def test_radon_matches_analytic_projections(size, angles, place):
    operator = RadonOperator(size, angles)
    image, exact = blob(operator, *place)
    assert relative_error(operator.radon(image), exact) < 0.005


@pytest.mark.parametrize("size", [96, 101])
@pytest.mark.parametrize("angles", [HALF_TURN, np.arange(0.5, 360)])
def test_fbp_recovers_the_image_from_analytic_projections(size, angles):
    operator = RadonOperator(size, angles)
    image, exact = map(np.add, blob(operator, 0, 0, 11), blob(operator, 30, -35, 3))
    assert relative_error(operator.fbp(exact), image) < 0.005


@pytest.mark.parametrize("size", [64, 65, 70])
def test_layout_and_scale_are_those_of_scikit_image(size):
    operator = RadonOperator(size, HALF_TURN)
    image = blob(operator, -12, 7, 6)[0]
    theirs = radon(image, HALF_TURN, circle=False)
    ours = operator.radon(image)
    assert ours.shape == theirs.shape and ours.dtype == np.float32
    assert relative_error(ours, theirs) < 0.01
    assert relative_error(operator.fbp(theirs), iradon(theirs, HALF_TURN, size, circle=False)) < 0.01


def test_projections_of_noise_along_the_axes_are_its_sums():
    image = np.random.default_rng(0).standard_normal((50, 50))
    operator = RadonOperator(50, [0, 270])
    inside = (operator.offsets_px >= -25) & (operator.offsets_px < 25)
    sums = np.column_stack([image.sum(axis=0), image.sum(axis=1)])
    assert relative_error(operator.radon(image)[inside], sums) < 0.01


@given(st.integers(1, 70), st.lists(st.floats(-720, 720), min_size=1, max_size=12))
def test_adjoints_pass_the_dot_test(size, angles):
    operator = RadonOperator(size, angles)
    rng = np.random.default_rng(size)
    image = rng.standard_normal((size, size))
    sinogram = rng.standard_normal((len(operator.offsets_px), len(angles)))
    for there, back in ((operator.radon, operator.radon_adjoint), (operator.fbp_adjoint, operator.fbp)):
        scale = np.linalg.norm(there(image)) * np.linalg.norm(sinogram)
        assert abs(np.vdot(there(image), sinogram) - np.vdot(image, back(sinogram))) < 1e-5 * scale


def test_threads_and_copies_give_identical_results_and_leave_the_input_alone():
    operator = RadonOperator(80, HALF_TURN)
    images = np.random.default_rng(0).random((16, 80, 80), dtype=np.float32)
    images.flags.writeable = False
    expected = [operator.fbp(operator.radon(image)) for image in images]
    packed = pickle.dumps(operator)
    copy = pickle.loads(packed)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda image: copy.fbp(copy.radon(image)), images))
    np.testing.assert_array_equal(found, expected)
    assert len(packed) < 5000


def test_integer_and_strided_images_are_accepted():
    image = np.random.default_rng(0).integers(0, 255, (40, 20), dtype=np.uint8)[::2].T
    operator = RadonOperator(20, ANY_ANGLES)
    np.testing.assert_array_equal(operator.radon(image), operator.radon(image.astype(float).tolist()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RadonOperator(0, [0]), "size"),
        (lambda: RadonOperator(8, []), "angles_deg"),
        (lambda: RadonOperator(8, [np.nan]), "angles_deg"),
        (lambda: RadonOperator(100_000, [0]), "too large"),
        (lambda: RadonOperator(8, [0]).radon(np.ones((8, 9))), r"shape \(8, 8\)"),
        (lambda: RadonOperator(8, [0]).radon(np.full((8, 8), np.nan)), "NaN"),
        (lambda: RadonOperator(8, [0]).radon(np.ones((8, 8), complex)), "complex"),
        (lambda: RadonOperator(8, [0, 1]).fbp(np.ones((2, 12))), r"shape \(12, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
