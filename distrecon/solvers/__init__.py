"""Solvers by the names that users give them, and the public names for writing another."""

from typing import Any

from distrecon.solvers.admm import Admm
from distrecon.solvers.data_term import approach_prox, gradient, lipschitz, value
from distrecon.solvers.direct import Direct
from distrecon.solvers.fista import Fista, Ista, Sgd
from distrecon.solvers.ipa import Ipa
from distrecon.solvers.ipa_vr import VarianceReducedIpa
from distrecon.solvers.learned.solver import LearnedSgp
from distrecon.solvers.pde import Pde
from distrecon.solvers.pdhg import Pdhg
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Solver, Stopping, Traits
from distrecon.solvers.red import Red
from distrecon.solvers.sgp import Sgp
from distrecon.solvers.subgradient import Subgradient

__all__ = [
    "SOLVERS",
    "Problem",
    "Solver",
    "Stopping",
    "Traits",
    "approach_prox",
    "gradient",
    "lipschitz",
    "value",
]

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
