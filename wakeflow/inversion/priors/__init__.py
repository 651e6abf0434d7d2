"""The priors by name. A new one is a subclass of ``Prior`` in penalties.py, and a line here."""

from wakeflow.inversion.priors.base import Prior
from wakeflow.inversion.priors.penalties import L1, Cauchy, Gmc, Log, Lp, Nuclear, TotalVariation

PRIORS: dict[str, type[Prior]] = {
    "gmc": Gmc,
    "l1": L1,
    "lp": Lp,
    "tv": TotalVariation,
    "nuclear": Nuclear,
    "cauchy": Cauchy,
    "log": Log,
}
