"""The logarithmic prior of the Log-Hough baseline: the limit of Lp as p falls to zero."""

import numpy as np

from wakeflow.inversion.priors.base import Prior, Weight


class Log(Prior):
    """psi(x) = sum log(1 + |x| / scale).

    The scale is the least at which the cost is still convex in each coefficient alone, so the prox is unique.
    """

    def weight_for(self, threshold: float) -> float:
        return threshold**2 / self.setup.column_energy

    def penalty(self, x: np.ndarray) -> float:
        return self.total(np.log1p(np.abs(x) / self._scale()))

    def prox(self, u: np.ndarray) -> np.ndarray:
        scale, weight = self._scale(), self.setup.step * self.weight
        size = np.abs(self.feasible(u))
        root = (size - scale + np.sqrt(np.maximum(np.square(size + scale) - 4 * weight, 0))) / 2
        return np.where(size * scale > weight, np.copysign(root, u), 0)

    def _scale(self) -> Weight:
        scale = (self.weight / self.setup.column_energy) ** 0.5
        return scale + (scale == 0)  # any scale will do where there is no penalty
