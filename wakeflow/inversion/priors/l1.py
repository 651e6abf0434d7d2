"""The Laplace prior."""

import numpy as np

from wakeflow.inversion.priors.base import Prior, soft_threshold


class L1(Prior):
    """psi(x) = sum |x|. The paper's shrinkage operator reduces to this prior's prox."""

    def weight_for(self, threshold: float) -> float:
        return threshold

    def penalty(self, x: np.ndarray) -> float:
        return self.total(np.abs(x))

    def prox(self, u: np.ndarray) -> np.ndarray:
        return soft_threshold(self.feasible(u), self.setup.step * self.weight)
