"""What a solver returns."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Solution:
    """A MAP estimate, and how it was reached."""

    coefficients: np.ndarray = field(repr=False)
    iterations: int
    converged: bool
    cost_history: np.ndarray = field(repr=False)
    """The cost after each iteration. GMC's is the saddle function F(X, v), which need not fall each time."""
    regularisation: float | np.ndarray
    """The lambda that was used, given or chosen from the data."""
