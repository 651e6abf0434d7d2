"""The GMC saddle point by forward-backward splitting: the paper's Algorithm 1."""

import numpy as np

from wakeflow.inversion.linear import Operator, energy, has_settled
from wakeflow.inversion.priors.base import Prior, soft_threshold
from wakeflow.inversion.solution import Solution


def forward_backward(
    operator: Operator,
    data: np.ndarray,
    prior: Prior,
    accelerate: bool,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """Find min over X, max over v of the paper's F(X, v), with the squared terms halved."""
    setup, gamma = prior.setup, prior.setup.gamma
    step = 1.9 * setup.step / max(1, gamma / (1 - gamma))
    x = v = np.zeros(setup.shape, data.dtype)
    misfit, gap = -data, np.zeros_like(data)
    history: list[float] = []
    converged = False
    while not converged and len(history) < max_iterations:
        last = x
        w = x - step * operator.adjoint(misfit + gamma * gap)
        x = soft_threshold(prior.feasible(w), step * prior.weight)
        v = soft_threshold(v - step * gamma * operator.adjoint(gap), step * prior.weight)
        misfit, gap = operator.forward(x) - data, operator.forward(v - x)
        history.append((energy(misfit) - gamma * energy(gap)) / 2 + prior.total(np.abs(x) - np.abs(v)))
        converged = has_settled(x, last, tolerance)
    return Solution(x, len(history), converged, np.array(history), prior.weight)
