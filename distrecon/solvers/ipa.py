"""The incremental plug-and-play ADMM, with minibatches.

Sun, Wu, Wohlberg and Kamilov, "Scalable Plug-and-Play ADMM with Convergence Guarantees",
Algorithms 1 and 2:

    z = mean over the minibatch of prox_{γg_i}(x + s)
    x = D_σ(z − s)
    s = s + x − z
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from distrecon.losses.term import Term
from distrecon.numerics import arrays
from distrecon.solvers.blocks import Total
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Split, Traits
from distrecon.solvers.splitting import SPLIT_STOPPING, SplitState

# The default γ times the data term's curvature. Random minibatches add an error that grows with γ.
_GAMMA_ALL_BLOCKS = 50.0
_GAMMA_RANDOM_BLOCKS = 15.0


@dataclass(frozen=True)
class Ipa:
    """Incremental ADMM. A larger γ converges sooner, but further from the batch solution."""

    traits: ClassVar = Traits(volumes=7, runs_on_shards=True, splits=True, stopping=SPLIT_STOPPING)

    gamma: float | None = None

    def parameters(self, problem: Problem, state: SplitState) -> dict[str, float]:
        relative = _GAMMA_RANDOM_BLOCKS if problem.schedule.is_random else _GAMMA_ALL_BLOCKS
        return state.parameters(problem, self.gamma, relative)

    def start(self, problem: Problem) -> SplitState:
        return SplitState(problem.initial, problem.zero)

    def step(self, problem: Problem, state: SplitState) -> SplitState:
        parameters = self.parameters(problem, state)
        prox_step = functools.partial(_add_prox_step, gamma=parameters["gamma"])
        minibatch = problem.schedule.draw(state.iteration)

        # Blocks return z − (x + s), so adding x gives z − s, and z itself is never formed.
        step = problem.blocks.mean(prox_step, minibatch, arrays.add(state.x, state.s), state.x)
        z_minus_s = step.volume.add_(state.x)
        x = problem.denoise(z_minus_s, parameters["sigma"])
        return state.advanced(problem, x, z_minus_s)

    def split(self, problem: Problem, state: SplitState) -> Split:
        return Split(state.s, self.parameters(problem, state)["gamma"])


def _add_prox_step(
    term: Term[Any], total: Total, v: Tensor, estimate: Tensor, gamma: float
) -> None:
    term.proximal_map(estimate).add_step(v, gamma, total.volume)
