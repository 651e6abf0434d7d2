import cvxpy as cp
import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

from wakeflow.inversion.priors import PRIORS
from wakeflow.inversion.priors.base import Setup

# With lambda = 1.5 and unit columns, the Cauchy scale is sqrt(1.5) / 2 and the log scale sqrt(1.5).
SCALAR_PENALTIES = [
    ("l1", 0.5, np.abs),
    *[("lp", p, lambda x, p=p: np.abs(x) ** p) for p in (0.05, 0.2, 0.5, 0.8, 0.97, 1.0)],
    ("cauchy", 0.5, lambda x: np.log1p(x**2 / 0.375)),
    ("log", 0.5, lambda x: np.log1p(np.abs(x) / np.sqrt(1.5))),
]


def make(name, shape, weight, step=0.5, **options):
    return PRIORS[name](Setup(shape, step, column_energy=1.0, noise=1.0, **options), weight, 3.0)


def settled_prox(prior, u):
    """TV's prox refines its dual field with each call."""
    return [prior.prox(u) for _ in range(400)][-1]


@pytest.mark.parametrize(("name", "p", "psi"), SCALAR_PENALTIES)
@pytest.mark.parametrize("step", [0.1, 1.0])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_separable_prox_matches_brute_force(name, p, psi, step, nonnegative):
    u = np.linspace(-4.9, 5, 67)
    prior = make(name, u.shape, 1.5, step, p=p, nonnegative=nonnegative)
    trials = np.arange(0 if nonnegative else -5000, 5001)[:, None] / 1000
    best = trials[np.argmin((trials - u) ** 2 / 2 + step * 1.5 * psi(trials), axis=0), 0]
    np.testing.assert_allclose(prior.prox(u), best, atol=1e-3)
    assert prior.penalty(u) == pytest.approx(1.5 * psi(u).sum())


@pytest.mark.parametrize("name", ["l1", "lp", "cauchy", "log"])
def test_each_coefficient_may_have_its_own_weight(name):
    u, weights = np.array([2.0, -2.0, 3.0, 0.3, 0.0]), np.array([0.5, 2.0, 0.0, 4.0, 0.0])
    singly = [make(name, (1,), weight).shrink(u[[i]])[0] for i, weight in enumerate(weights)]
    np.testing.assert_allclose(make(name, u.shape, weights).shrink(u), singly)
    assert singly[2] == pytest.approx(3)


@pytest.mark.parametrize("name", ["l1", "lp", "log"])
def test_picked_weight_lets_in_correlations_above_the_threshold(name):
    prior = make(name, (2,), None, step=0.2)
    assert (prior.shrink(0.2 * np.array([2.99, 3.01])) > 0).tolist() == [False, True]


@pytest.mark.parametrize(("name", "p"), [("l1", 1), ("lp", 0.2), ("lp", 0.8), ("lp", 1)])
def test_shrinkage_is_the_papers_operator(name, p):
    u = np.linspace(-5, 5, 41)
    prior = make(name, u.shape, 1.0, step=1.0, p=p)
    size = np.abs(prior.prox(u))
    np.testing.assert_allclose(prior.shrink(u), size / (size + 1) * u)


def test_tv_prox_matches_scikit_image():
    u = np.random.default_rng(0).standard_normal((9, 14)) + 3 * (np.arange(14) > 6)
    expected = denoise_tv_chambolle(u, weight=0.6, eps=1e-12, max_num_iter=5000)
    np.testing.assert_allclose(settled_prox(make("tv", u.shape, 1.2), u), expected, atol=5e-3)


@pytest.mark.parametrize(
    ("name", "shape", "nonnegative", "psi"),
    [
        ("tv", (15,), False, cp.tv),
        ("tv", (15,), True, cp.tv),
        ("nuclear", (15,), False, cp.norm2),
        ("nuclear", (15,), True, cp.norm2),
        ("nuclear", (4, 6), False, cp.normNuc),
        ("nuclear", (6, 4), False, cp.normNuc),
        ("nuclear", (5, 5), False, cp.normNuc),
    ],
)
def test_coupled_prox_matches_a_convex_solver(name, shape, nonnegative, psi):
    u = np.random.default_rng(1).standard_normal(shape)
    x = cp.Variable(shape, nonneg=nonnegative)
    cp.Problem(cp.Minimize(cp.sum_squares(x - u) / 2 + 0.5 * 1.4 * psi(x))).solve(cp.CLARABEL)
    prior = make(name, shape, 1.4, nonnegative=nonnegative)
    np.testing.assert_allclose(settled_prox(prior, u), x.value, atol=2e-3)
    assert prior.penalty(x.value) == pytest.approx(1.4 * psi(x).value, rel=1e-5)
