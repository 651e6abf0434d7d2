"""The nuclear-norm prior, by singular value thresholding."""

import math

import numpy as np

from wakeflow.errors import InputError
from wakeflow.inversion.priors.base import Prior


class Nuclear(Prior):
    """psi(X) = the sum of X's singular values. A vector has one: its length."""

    separable = False

    def weight_for(self, threshold: float) -> float:
        # White noise's largest singular value is sigma (sqrt(m) + sqrt(n)), where its largest entry is some
        # three sigmas. Both then meet their thresholds together.
        rows = self.setup.shape[0]
        return threshold / 3 * (math.sqrt(rows) + math.sqrt(math.prod(self.setup.shape) / rows))

    def penalty(self, x: np.ndarray) -> float:
        wide = _wide(x)
        return self.total(np.sqrt(np.maximum(np.linalg.eigvalsh(wide @ wide.T), 0)))

    def prox(self, u: np.ndarray) -> np.ndarray:
        wide = _wide(self.feasible(u))
        if self.setup.nonnegative and len(wide) > 1:
            raise InputError("the nuclear prior can keep only 1-D coefficients non-negative")
        # The short side's Gram matrix gives the singular vectors several times faster than an SVD.
        squares, vectors = np.linalg.eigh(wide @ wide.T)
        threshold = self.setup.step * self.weight
        kept = squares > threshold**2
        vectors = vectors[:, kept]
        shrunk = (vectors * (1 - threshold / np.sqrt(squares[kept]))) @ (vectors.T @ wide)
        return (shrunk if len(shrunk) == len(u) else shrunk.T).reshape(u.shape).astype(u.dtype, order="C")


def _wide(x: np.ndarray) -> np.ndarray:
    matrix = x.reshape(len(x), -1).astype(np.float64)
    return matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
