"""Plug-and-play ADMM, with all frames in every iteration.

Venkatakrishnan, Bouman and Wohlberg, "Plug-and-Play Priors for Model Based Reconstruction":

    z = prox_{γg}(x + s)
    x = D_σ(z − s)
    s = s + x − z
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.solvers.data_term import approach_prox
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Split, Traits
from distrecon.solvers.splitting import SPLIT_STOPPING, SplitState

_GAMMA = 50.0  # the default γ times the data term's curvature


@dataclass(frozen=True)
class AdmmState(SplitState):
    """The ADMM variables, and the last z, which warm-starts the next proximal step."""

    z: Tensor


@dataclass(frozen=True)
class Admm:
    """Batch plug-and-play ADMM. With a convex prior, γ sets its speed and not its solution."""

    traits: ClassVar = Traits(
        volumes=10, runs_on_shards=True, batch=True, splits=True, stopping=SPLIT_STOPPING
    )

    gamma: float | None = None

    def parameters(self, problem: Problem, state: AdmmState) -> dict[str, float]:
        return state.parameters(problem, self.gamma, _GAMMA * problem.gamma_factor)

    def start(self, problem: Problem) -> AdmmState:
        return AdmmState(problem.initial, problem.zero, problem.initial)

    def step(self, problem: Problem, state: AdmmState) -> AdmmState:
        parameters = self.parameters(problem, state)
        z = approach_prox(problem, arrays.add(state.x, state.s), parameters["gamma"], state.z)
        z_minus_s = arrays.add(z, state.s, alpha=-1)
        x = problem.denoise(z_minus_s, parameters["sigma"])
        return state.advanced(problem, x, z_minus_s, z=z)

    def split(self, problem: Problem, state: AdmmState) -> Split:
        return Split(state.s, self.parameters(problem, state)["gamma"])
