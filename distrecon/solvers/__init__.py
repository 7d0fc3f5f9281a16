"""Solvers, by the names that users give them."""

from typing import Any

from distrecon.solvers.admm import Admm
from distrecon.solvers.direct import Direct
from distrecon.solvers.fista import Fista, Ista, Sgd
from distrecon.solvers.ipa import Ipa
from distrecon.solvers.ipa_vr import VarianceReducedIpa
from distrecon.solvers.learned.solver import LearnedSgp
from distrecon.solvers.pde import Pde
from distrecon.solvers.pdhg import Pdhg
from distrecon.solvers.protocols import Solver
from distrecon.solvers.red import Red
from distrecon.solvers.sgp import Sgp
from distrecon.solvers.subgradient import Subgradient

SOLVERS: dict[str, type[Solver[Any]]] = {
    "ipa": Ipa,
    "ipa-vr": VarianceReducedIpa,
    "admm": Admm,
    "fista": Fista,
    "sgd": Sgd,
    "red": Red,
    "pde": Pde,
    "pdhg": Pdhg,
    "subgradient": Subgradient,
    "ista": Ista,
    "sgp": Sgp,
    "sgp-learned": LearnedSgp,
    "direct": Direct,
}
"""Each solver is a dataclass, whose fields are the settings that it takes."""
