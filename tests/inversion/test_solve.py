import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wakeflow
from wakeflow import InputError
from wakeflow.inversion import forward_backward
from wakeflow.inversion.lines import LineModel
from wakeflow.inversion.matrix import MatrixOperator
from wakeflow.inversion.priors import PRIORS
from wakeflow.inversion.solve import solve


class Opaque:
    """Only what the protocol demands, so that the solvers must iterate."""

    def __init__(self, matrix):
        self.forward, self.adjoint = matrix.__matmul__, matrix.T.__matmul__
        self.norm_squared = np.linalg.norm(matrix, 2) ** 2


def sparse_problem(rows=30, cols=40, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, cols)) / np.sqrt(rows)
    truth = np.zeros(cols)
    truth[[3, 11, 17]] = 8, -6, 5
    return matrix, matrix @ truth + 0.2 * rng.standard_normal(rows), truth


def correlated_problem(count, seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 10, count)
    matrix = np.linalg.cholesky(np.exp(-(np.abs(places[:, None] - places) ** 1.5)) + 1e-8 * np.eye(count)).T
    return matrix, matrix @ (
        8 * rng.standard_normal(count) * (rng.random(count) < 0.1)
    ) + rng.standard_normal(count)


def gmc_cost(matrix, data, weight, gamma, x=None, nonnegative=False):
    """The cost at x, or its least value, as one convex programme in x and the inner lasso's dual."""
    variable, dual = cp.Variable(matrix.shape[1], nonneg=nonnegative), cp.Variable(len(data))
    image = matrix @ variable
    cost = (1 - gamma) * cp.sum_squares(image) / 2 - data @ image + data @ data / 2
    cost += cp.sum(cp.multiply(weight, cp.abs(variable))) + gamma * cp.sum_squares(image - dual) / 2
    constraints = [cp.abs(gamma * matrix.T @ dual) <= weight] + ([] if x is None else [variable == x])
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("gamma", [0.0, 0.5, 0.9])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("kind", "accelerate"), [(MatrixOperator, True), (Opaque, True), (Opaque, False)])
def test_every_gmc_solver_reaches_the_convex_solvers_optimum(gamma, nonnegative, kind, accelerate):
    matrix, data, _ = sparse_problem()
    weight = np.linspace(0.3, 0.8, 40)
    options = {"gamma": gamma, "nonnegative": nonnegative, "accelerate": accelerate}
    found = solve(kind(matrix), data, regularisation=weight, tolerance=1e-7, max_iterations=20_000, **options)
    least = gmc_cost(matrix, data, weight, gamma, nonnegative=nonnegative)
    assert found.converged
    assert gmc_cost(matrix, data, weight, gamma, found.coefficients, nonnegative) == pytest.approx(
        least, rel=1e-5
    )
    assert found.cost_history[-1] == pytest.approx(least, rel=1e-4)


@given(st.integers(0, 10_000), st.floats(0.2, 4), st.booleans())
def test_pivoting_is_exact_on_strongly_correlated_columns(seed, weight, nonnegative):
    matrix, data = correlated_problem(30, seed)
    found = solve(MatrixOperator(matrix), data, regularisation=weight, nonnegative=nonnegative)
    assert found.converged
    least = gmc_cost(matrix, data, weight, 0.9, nonnegative=nonnegative)
    assert gmc_cost(matrix, data, weight, 0.9, found.coefficients) == pytest.approx(least, rel=1e-5)


def test_pivoting_copes_with_repeated_empty_and_unpenalised_columns():
    matrix, data, _ = sparse_problem()
    matrix = np.column_stack([matrix, matrix[:, [3, 3, 11]], np.zeros(30)])
    weight = np.where(np.arange(44) == 5, 0, 0.5)
    found = solve(MatrixOperator(matrix), data, regularisation=weight)
    assert found.converged
    assert gmc_cost(matrix, data, weight, 0.9, found.coefficients) == pytest.approx(
        gmc_cost(matrix, data, weight, 0.9), rel=1e-5
    )


def test_gmc_on_the_fast_radon_model_reaches_the_optimum():
    model = LineModel(12, 10, 3)
    matrix = np.array([model.forward(unit.reshape(7, 10)).ravel() for unit in np.eye(70)], float).T
    image = 0.3 * np.random.default_rng(0).standard_normal((12, 12)) + np.eye(12)
    data = model.data_from(image)
    found = solve(model, data, regularisation=1.5, tolerance=1e-5)
    problem = (matrix, data.ravel().astype(float), 1.5, 0.9)
    assert found.converged and found.coefficients.any()
    assert gmc_cost(*problem, found.coefficients.ravel()) == pytest.approx(gmc_cost(*problem), rel=1e-5)


def test_acceleration_needs_far_fewer_iterations():
    matrix, data, _ = sparse_problem()
    fast, printed = (solve(Opaque(matrix), data, noise_sigma=0.2, accelerate=flag) for flag in (True, False))
    assert fast.iterations < printed.iterations / 3


def test_the_printed_iteration_takes_over_from_one_that_diverges(monkeypatch):
    monkeypatch.setattr(forward_backward, "_coupled_step", lambda state, prior: (1 - 2 * state.x, state.v))
    matrix, data, _ = sparse_problem()
    found = solve(Opaque(matrix), data, regularisation=0.5, tolerance=1e-6, max_iterations=20_000)
    assert found.cost_history[-1] == pytest.approx(gmc_cost(matrix, data, 0.5, 0.9), rel=1e-4)


@pytest.mark.parametrize(("prior", "psi"), [("l1", cp.norm1), ("tv", cp.tv), ("nuclear", cp.norm2)])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("kind", [MatrixOperator, Opaque])
def test_convex_priors_reach_the_optimum(prior, psi, nonnegative, kind):
    matrix, data, _ = sparse_problem(rows=50)
    x = cp.Variable(40, nonneg=nonnegative)
    least = cp.Problem(cp.Minimize(cp.sum_squares(5 * matrix @ x - data) / 2 + 2 * psi(x))).solve(cp.CLARABEL)
    found = solve(kind(5 * matrix), data, prior, regularisation=2, nonnegative=nonnegative, tolerance=1e-6)
    assert found.cost_history[-1] == pytest.approx(least, rel=1e-4)
    np.testing.assert_allclose(found.coefficients, x.value, atol=2e-3)


@pytest.mark.parametrize("prior", ["l1", "nuclear", "cauchy", "log"])
def test_twist_never_raises_the_cost(prior):
    matrix, data = correlated_problem(60, 1)
    history = solve(Opaque(matrix), data, prior, noise_sigma=0.2, tolerance=1e-5).cost_history
    assert len(history) > 10 and np.diff(history).max() < 1e-9


def test_gmc_removes_the_bias_of_l1():
    matrix, data, truth = sparse_problem(rows=60)
    gmc, l1 = (solve(MatrixOperator(matrix), data, name, regularisation=1.0) for name in ("gmc", "l1"))
    assert np.linalg.norm(gmc.coefficients - truth) < np.linalg.norm(l1.coefficients - truth) / 3


@pytest.mark.parametrize("prior", PRIORS)
def test_picked_lambda_finds_the_signal_at_any_scale(prior):
    matrix, data, _ = sparse_problem(rows=200)
    small, large = (solve(MatrixOperator(matrix), scale * data, prior) for scale in (1, 1000))
    assert small.converged and len(small.cost_history) == small.iterations
    assert (small.coefficients.argmax(), small.coefficients.argmin()) == (3, 11)
    np.testing.assert_allclose(large.coefficients / 1000, small.coefficients, atol=1e-3)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("kind", [MatrixOperator, Opaque])
def test_solvers_stop_at_the_limit_and_at_once_on_nothing(prior, kind):
    matrix, data, _ = sparse_problem()
    stopped = solve(kind(matrix), data, prior, noise_sigma=0.2, tolerance=0, max_iterations=2)
    assert (stopped.iterations, stopped.converged) == (2, False)
    empty = solve(kind(matrix), np.zeros(30), prior)
    assert (empty.iterations, empty.converged, empty.coefficients.any()) == (1, True, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "l2"}, "choose from gmc"),
        ({"p": 0}, "p must"),
        ({"gamma": 1}, "gamma must"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"noise_sigma": np.nan}, "noise_sigma"),
        ({"regularisation": -1}, "at least 0"),
        ({"regularisation": np.ones(3)}, "shape"),
        ({"regularisation": np.ones(40), "prior": "tv"}, "one regularisation"),
        ({"data": np.full(30, np.nan)}, "NaN"),
    ],
)
def test_bad_input_is_named(options, message):
    matrix, data, _ = sparse_problem()
    with pytest.raises(InputError, match=message):
        solve(MatrixOperator(matrix), **{"data": data, **options})


def test_the_public_solver_takes_a_matrix_and_a_prior_of_ones_own():
    class L0(wakeflow.Prior):
        def weight_for(self, threshold):
            return self.setup.step * threshold**2 / 2

        def penalty(self, x):
            return self.total(x != 0)

        def prox(self, u):
            return u * (self.feasible(u) ** 2 > 2 * self.setup.step * self.weight)

    solution = wakeflow.solve(np.eye(3), np.array([5.0, 1.0, -4.0]), L0, noise_sigma=1)
    assert solution.coefficients.tolist() == [5, 0, -4]


def test_the_public_solver_finds_a_line_with_the_radon_operator():
    operator, image = wakeflow.RadonOperator(32, np.arange(0, 180, 6)), np.zeros((32, 32))
    image[:, 21] = 1
    found = wakeflow.solve(operator, image, noise_sigma=0.3).coefficients
    offset, angle = np.unravel_index(found.argmax(), found.shape)
    assert (operator.offsets_px[offset], operator.angles_deg[angle]) == (5, 0)
