import numpy as np
import pytest
from scipy import ndimage

from wakeflow import RadonOperator
from wakeflow.inversion.lines import LineModel


def test_adjoint_and_norm_match_the_written_out_matrix():
    model = LineModel(20, 18, 4)
    matrix = np.array([model.forward(unit.reshape(9, 18)).ravel() for unit in np.eye(9 * 18)]).T
    data = np.random.default_rng(0).standard_normal((20, 20))
    np.testing.assert_allclose(model.adjoint(data).ravel(), matrix.T @ data.ravel(), atol=1e-5)
    assert 1 <= model.norm_squared / np.linalg.norm(matrix, 2) ** 2 < 1.03
    assert model.column_energy == pytest.approx((matrix**2).sum(axis=0).mean(), rel=0.25)


def test_the_model_gives_the_terms_of_the_papers_iteration():
    model, full = LineModel(128, 180, 20), RadonOperator(128, np.arange(180))
    band = np.abs(full.offsets_px) <= 20
    rng = np.random.default_rng(0)
    image = ndimage.gaussian_filter(rng.standard_normal((128, 128)), 1)
    lines = np.zeros((len(band), 180))
    lines[band] = rng.standard_normal((41, 180)) * (rng.random((41, 180)) < 0.01)
    for ours, papers, tolerance in (
        (model.radon(image), full.radon(image), 0.02),
        (model.adjoint(model.data_from(image)), full.radon(image), 0.05),
        (model.adjoint(model.forward(lines[band])), full.radon(full.fbp(lines)), 0.1),
    ):
        assert np.linalg.norm(ours - papers[band]) < tolerance * np.linalg.norm(papers[band])


def test_noise_follows_the_speckle_and_not_the_clutter():
    model = LineModel(128, 180, 20)
    speckle = np.random.default_rng(0).standard_normal((128, 128))
    calm = model.noise_sigma(model.radon(speckle))
    assert calm * model.column_energy**0.5 == pytest.approx(model.radon(speckle).std(), rel=0.1)
    windy = model.radon(speckle + np.sin(np.arange(128) / 20))
    assert windy.std() > 3 * model.radon(speckle).std()
    assert model.noise_sigma(windy) == pytest.approx(calm, rel=0.1)
