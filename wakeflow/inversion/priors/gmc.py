"""The generalised minimax-concave prior (Selesnick, 2017)."""

from wakeflow.inversion.priors.l1 import L1


class Gmc(L1):
    """psi(x) = |x|₁ - min over v of (|v|₁ + gamma / (2 lambda) |A (x - v)|²).

    The second term depends on the operator and has no prox, so the saddle-point solvers carry it. What is
    left for the prior is the L1 term of each variable.
    """
