"""The Cauchy prior of Yang, Karakus and Achim (ICIP 2020)."""

import numpy as np

from wakeflow.inversion.priors.base import Prior, Weight


class Cauchy(Prior):
    """psi(x) = sum log(1 + (x / scale)²).

    The scale is the least at which the cost is still convex in each coefficient alone, so the prox is unique.
    """

    def weight_for(self, threshold: float) -> float:
        # The penalty's steepest slope, lambda / scale, is the correlation that it can hold back.
        return threshold**2 / (4 * self.setup.column_energy)

    def penalty(self, x: np.ndarray) -> float:
        return self.total(np.log1p(np.square(x / self._scale())))

    def prox(self, u: np.ndarray) -> np.ndarray:
        """Cardano's root of z³ - t z² + (1 + 2 w) z - t, where t and z are u and x over the scale."""
        scale = self._scale()
        third = self.feasible(u).astype(np.float64) / (3 * scale)
        linear = 1 + 8 * self.setup.step * self.setup.column_energy * (np.asarray(self.weight) > 0)
        p = linear / 3 - third * third
        q = third * (third * third + (3 - linear) / 2)
        # q² + p³, expanded so that its leading terms do not cancel.
        square = third * third
        discriminant = (3 * square + (27 - 18 * linear - linear**2) / 12) * square + linear**3 / 27
        root = np.cbrt(q + np.copysign(np.sqrt(np.maximum(discriminant, 0)), q))
        z = third + root - np.divide(p, root, out=np.zeros_like(root), where=root != 0)
        return np.where(third == 0, 0, scale * z).astype(u.dtype)

    def _scale(self) -> Weight:
        scale = (self.weight / self.setup.column_energy) ** 0.5 / 2
        return scale + (scale == 0)  # any scale will do where there is no penalty
