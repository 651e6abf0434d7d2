"""The priors by name. A new one is a subclass of ``Prior`` in its own file, and a line here."""

from wakeflow.inversion.priors.base import Prior
from wakeflow.inversion.priors.cauchy import Cauchy
from wakeflow.inversion.priors.gmc import Gmc
from wakeflow.inversion.priors.l1 import L1
from wakeflow.inversion.priors.log import Log
from wakeflow.inversion.priors.lp import Lp
from wakeflow.inversion.priors.nuclear import Nuclear
from wakeflow.inversion.priors.tv import TotalVariation

PRIORS: dict[str, type[Prior]] = {
    "gmc": Gmc,
    "l1": L1,
    "lp": Lp,
    "tv": TotalVariation,
    "nuclear": Nuclear,
    "cauchy": Cauchy,
    "log": Log,
}
