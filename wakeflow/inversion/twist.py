"""Two-step iterative shrinkage/thresholding: the paper's Algorithm 2."""

import numpy as np

from wakeflow.inversion.linear import Operator, energy, has_settled
from wakeflow.inversion.priors.base import Prior
from wakeflow.inversion.solution import Solution


def twist(
    operator: Operator, data: np.ndarray, prior: Prior, alpha: float, tolerance: float, max_iterations: int
) -> Solution:
    """Minimise ``|data - A x|² / 2 + prior.penalty(x)``.

    As printed, the iteration diverges unless A has unit norm, and oscillates. So the gradient is scaled,
    and the two-step point is kept only when it costs less than the plain shrinkage step. Residuals combine
    linearly, so that test needs no further transform.
    """
    setup = prior.setup
    current = previous = shrunk = np.zeros(setup.shape, data.dtype)
    residual = previous_residual = data
    history: list[float] = []
    converged = False
    while not converged and len(history) < max_iterations:
        last_shrunk = shrunk
        shrunk = prior.shrink(current + setup.step * operator.adjoint(residual))
        shrunk_residual = data - operator.forward(shrunk)
        history.append(energy(shrunk_residual) / 2 + prior.penalty(shrunk))
        converged = has_settled(shrunk, last_shrunk, tolerance) and has_settled(shrunk, current, tolerance)

        leap = (1 - alpha) * previous - alpha * current + 2 * alpha * shrunk
        leap_residual = (1 - alpha) * previous_residual - alpha * residual + 2 * alpha * shrunk_residual
        previous, previous_residual = current, residual
        feasible = not setup.nonnegative or leap.min() >= 0
        if feasible and energy(leap_residual) / 2 + prior.penalty(leap) < history[-1]:
            current, residual = leap, leap_residual
        else:
            current, residual = shrunk, shrunk_residual
    # The two-step point is a blend; only the shrunk one has exact zeros.
    return Solution(shrunk, len(history), converged, np.array(history), prior.weight)
