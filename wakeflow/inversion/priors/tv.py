"""The total-variation prior, by Chambolle's dual projection (2004)."""

from functools import cached_property

import numpy as np

from wakeflow.compiled import kernel
from wakeflow.inversion.priors.base import Prior

# Few are enough, because the dual field is carried from one call to the next.
_DUAL_STEPS = 10


class TotalVariation(Prior):
    """psi(X) = the sum of the lengths of X's forward-difference gradient, in one or two dimensions."""

    separable = False

    def weight_for(self, threshold: float) -> float:
        # A lone coefficient has a total variation of 2 in one dimension, and 2 + sqrt(2) in two.
        return threshold / (2 if len(self.setup.shape) == 1 else 2 + 2**0.5)

    def penalty(self, x: np.ndarray) -> float:
        grid = x.reshape(-1, x.shape[-1])
        down, across = np.diff(grid, axis=0, append=grid[-1:]), np.diff(grid, axis=1, append=grid[:, -1:])
        return self.total(np.sqrt(down * down + across * across))

    def prox(self, u: np.ndarray) -> np.ndarray:
        """Approaches the exact prox over repeated calls with like input, as a solver makes them."""
        weight = self.setup.step * self.weight
        if weight == 0:
            return self.feasible(u)
        grid = (u.reshape(-1, u.shape[-1]) / weight).astype(np.float32, order="C")
        floor = np.float32(0 if self.setup.nonnegative else -np.inf)
        return (weight * _project(grid, floor, *self._dual)).astype(u.dtype).reshape(u.shape)

    @cached_property
    def _dual(self) -> tuple[np.ndarray, np.ndarray]:
        """A value per edge between coefficients. The outer edges stay zero."""
        cols = self.setup.shape[-1]
        rows = int(np.prod(self.setup.shape)) // cols
        return np.zeros((rows + 1, cols), np.float32), np.zeros((rows, cols + 1), np.float32)


@kernel
def _project(u: np.ndarray, floor: float, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The prox for a weight of one. Updates the dual field in place."""
    rows, cols = u.shape
    rate, one = np.float32(0.24), np.float32(1)
    # The last row and column are repeated, which makes the gradient zero there.
    x = np.empty((rows + 1, cols + 1), np.float32)
    for step in range(_DUAL_STEPS + 1):
        for i in range(rows):
            for j in range(cols):
                x[i, j] = max(u[i, j] + down[i + 1, j] - down[i, j] + across[i, j + 1] - across[i, j], floor)
            x[i, cols] = x[i, cols - 1]
        for j in range(cols):
            x[rows, j] = x[rows - 1, j]
        for i in range(rows if step < _DUAL_STEPS else 0):
            for j in range(cols):
                rise, run = x[i + 1, j] - x[i, j], x[i, j + 1] - x[i, j]
                damping = one / (one + rate * np.sqrt(rise * rise + run * run))
                down[i + 1, j] = (down[i + 1, j] + rate * rise) * damping
                across[i, j + 1] = (across[i, j + 1] + rate * run) * damping
    return x[:rows, :cols]
