"""The Lp prior, by generalised soft thresholding (Zuo et al., 2013)."""

import numpy as np

from wakeflow.inversion.priors.base import Prior, Weight

_NEWTON_STEPS = 5


class Lp(Prior):
    """psi(x) = sum |x|^p, for 0 < p <= 1."""

    def weight_for(self, threshold: float) -> float:
        step = self.setup.step
        return float((step * threshold / self._dead_zone()) ** (2 - self.setup.p) / step)

    def penalty(self, x: np.ndarray) -> float:
        # Zero to a power takes a slow path, and most coefficients are zero.
        zero = x == 0
        return self.total((np.abs(x) + zero) ** self.setup.p - zero)

    def prox(self, u: np.ndarray) -> np.ndarray:
        p, u = self.setup.p, self.feasible(u)
        kept = np.abs(u) > self._dead_zone() * self._unit()
        weight = self.setup.step * np.broadcast_to(self.weight, u.shape)[kept]
        size = target = np.abs(u[kept]).astype(np.float64)
        for _ in range(_NEWTON_STEPS):
            slope = weight * p * size ** (p - 1)
            size = size - (size + slope - target) / (1 + (p - 1) * slope / size)
        x = np.zeros_like(u)
        x[kept] = np.copysign(size, u[kept])
        return x

    def shrink(self, u: np.ndarray) -> np.ndarray:
        """The paper's ``|prox| / (|prox| + lambda) * u``, with lambda brought to the units of u."""
        size = np.abs(self.prox(u))
        return u * np.divide(size, size + self._unit(), out=np.zeros_like(u), where=size > 0)

    def _unit(self) -> Weight:
        """The size of coefficient in whose units the prox has a weight of one."""
        return (self.setup.step * self.weight) ** (1 / (2 - self.setup.p))

    def _dead_zone(self) -> float:
        """The largest input, in those units, that the prox sets to zero."""
        p = self.setup.p
        base = 2 * (1 - p)
        return float(base ** (1 / (2 - p)) + p * base ** ((p - 1) / (2 - p)))
