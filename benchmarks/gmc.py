"""The GMC solve beside the paper's Algorithm 1, on the same operator, to a cost at least as low."""

import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row, best_seconds, print_table, speed_up
from wakeflow import detect_wake
from wakeflow.inversion.lines import LineModel, line_model
from wakeflow.inversion.priors.base import soft_threshold
from wakeflow.inversion.solve import solve
from wakeflow.simulation.sets import set_tile
from wakeflow.wakes.paper.grid import Grid

_GAMMA = 0.9
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 1000
_INNER_ITERATIONS = 250


def measure(quick: bool = False) -> list[Row]:
    with threadpool_limits(1):
        times = np.array([_time_tile(index, 64 if quick else 256) for index in range(1 if quick else 4)])
    own_s, printed_s = times.mean(axis=0)
    least = (times[:, 1] / times[:, 0]).min()
    work = f"GMC solve to the same cost, mean of {len(times)} simulated tiles (worst {least:.1f}×)"
    return [speed_up(work, "Algorithm 1 as printed, same operator", own_s, printed_s, 5)]


def _time_tile(index: int, max_grid_px: int) -> tuple[float, float]:
    """Seconds for each solver, on the problem that ``method="paper"`` poses for one tile."""
    simulated = set_tile("five-arm", index)
    wake = detect_wake(simulated.image, simulated.ship, method="paper", paper={"max_grid_px": max_grid_px})
    assert wake.tile and wake.estimate and wake.solution
    grid = Grid(wake.tile, max_grid_px, ships_count_as_sea=True)
    n_offsets, n_angles = wake.estimate.values.shape
    model = line_model(grid.size, n_angles, n_offsets // 2)
    data, weight = model.data_from(grid.contrast), float(wake.solution.regularisation)

    start = time.process_time()
    printed = _algorithm_one(model, data, weight)
    printed_s = time.process_time() - start
    goal = _cost_bounds(model, data, weight, printed)[0]

    for tolerance in _TOLERANCE / 1.5 ** np.arange(12):
        own = partial(solve, model, data, "gmc", regularisation=weight, gamma=_GAMMA, tolerance=tolerance)
        if _cost_bounds(model, data, weight, own().coefficients)[1] <= goal:
            return best_seconds(own, repeats=2, warm_up=False), printed_s
    raise RuntimeError("the accelerated solver never reached the cost of Algorithm 1")


def _algorithm_one(model: LineModel, data: np.ndarray, weight: float) -> np.ndarray:
    """With the longest step that is proven safe, and no cost history to slow it."""
    step = 1.9 / (_GAMMA / (1 - _GAMMA) * model.norm_squared)
    x = v = np.zeros((len(model.offsets_px), len(model.angles_deg)), np.float32)
    for _ in range(_MAX_ITERATIONS):
        w = x - step * model.adjoint(model.forward(x + _GAMMA * (v - x)) - data)
        u = v - step * _GAMMA * model.adjoint(model.forward(v - x))
        last, x, v = x, soft_threshold(w, step * weight), soft_threshold(u, step * weight)
        if np.linalg.norm(x - last) <= _TOLERANCE * np.linalg.norm(last):
            break
    return x


def _cost_bounds(model: LineModel, data: np.ndarray, weight: float, x: np.ndarray) -> tuple[float, float]:
    """The GMC cost of x lies between these. Its inner minimum over v is a lasso, bracketed by duality."""
    image, step = model.forward(x), 1 / model.norm_squared
    v = ahead = x
    for count in range(_INNER_ITERATIONS):
        last, v = (
            v,
            soft_threshold(
                ahead - step * model.adjoint(model.forward(ahead) - image), step * weight / _GAMMA
            ),
        )
        ahead = v + count / (count + 3) * (v - last)
    gap = (image - model.forward(v)).astype(np.float64)
    primal = weight * np.abs(v).sum(dtype=np.float64) + _GAMMA * np.sum(gap**2) / 2
    feasible = gap * min(_GAMMA, weight / np.abs(model.adjoint(gap)).max())
    dual = np.sum(feasible * image) - np.sum(feasible**2) / (2 * _GAMMA)
    outer = np.sum((data - image).astype(np.float64) ** 2) / 2 + weight * np.abs(x).sum(dtype=np.float64)
    return float(outer - primal), float(outer - dual)


if __name__ == "__main__":
    print_table(measure())
