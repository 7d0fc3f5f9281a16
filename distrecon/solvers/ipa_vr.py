"""IPA with variance reduction, which ends where batch ADMM does.

Each block remembers the gradient w_j that its last step ended at, and w̄ is the mean of them all:

    u_j = x + s + γ(w_j − w̄),   z_j = prox_{γg_j}(u_j),   w_j = (u_j − z_j)/γ

The rest is IPA. This is Defazio's Point-SAGA ("A Simple Practical Accelerated Method for Finite
Sums") inside the ADMM loop. IPA's convergence theorem does not cover it.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

from torch import Tensor

from distrecon.losses.term import BlockArray, Term
from distrecon.numerics import arrays
from distrecon.solvers.blocks import Total
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Split, Traits
from distrecon.solvers.splitting import SPLIT_STOPPING, SplitState

_GAMMA = 50.0  # the default γ times the data term's curvature
_RELAXED_EPOCHS = 20  # over many more, the inexact steps let an oscillation grow


@dataclass(frozen=True)
class ReducedState(SplitState):
    """The ADMM variables, and the drift γ·w̄, for the mean w̄ of the blocks' last gradients."""

    drift: Tensor

    def rescaled(self, factor: float) -> Self:
        return replace(super().rescaled(factor), drift=arrays.scale(self.drift, factor))


Reduced = TypeVar("Reduced", bound=ReducedState)


@dataclass(frozen=True)
class VarianceReducedIpa:
    """IPA with variance reduction. With a convex prior, γ sets its speed and not its solution."""

    traits: ClassVar = Traits(
        volumes=8,
        runs_on_shards=True,
        keeps_block_state=True,
        splits=True,
        stopping=SPLIT_STOPPING._replace(epochs=6),
    )

    gamma: float | None = None
    relaxation: float = 1.0
    """The factor α of over-relaxation, by which x + α·(z − x) takes the place of z."""

    def parameters(self, problem: Problem, state: ReducedState) -> dict[str, float]:
        return state.parameters(problem, self.gamma, _GAMMA * problem.gamma_factor)

    def start(self, problem: Problem) -> ReducedState:
        return ReducedState(problem.initial, problem.zero, problem.zero)

    def step(self, problem: Problem, state: Reduced) -> Reduced:
        parameters = self.parameters(problem, state)
        prox_step = functools.partial(_add_prox_step, gamma=parameters["gamma"])
        minibatch = problem.schedule.draw(state.iteration)

        # From v = x + s − γw̄, each block returns z_j − v, which is γ times the fall in its w_j.
        step = problem.blocks.mean(
            prox_step, minibatch, arrays.add(state.x, state.s).sub_(state.drift), state.x
        ).volume
        drift = arrays.add(state.drift, step, alpha=-len(minibatch) / problem.schedule.blocks)
        z_minus_s = step.sub_(state.drift)
        if self.relaxation != 1 and state.iteration < _RELAXED_EPOCHS * problem.schedule.epoch:
            z_minus_s.mul_(self.relaxation).add_(state.s, alpha=self.relaxation - 1)
        z_minus_s += state.x
        x = problem.denoise(z_minus_s, parameters["sigma"])
        return state.advanced(problem, x, z_minus_s, drift=drift)

    def split(self, problem: Problem, state: ReducedState) -> Split:
        return Split(state.s, self.parameters(problem, state)["gamma"])


def forget_gradient(term: Term[Any], total: Total) -> None:
    """Set a block's w_j to zero, as `start` takes it to be."""
    if (r := term.state.get(BlockArray.RESIDUAL)) is not None:
        term.state[BlockArray.RESIDUAL] = r.new_zeros(r.shape)


def _add_prox_step(
    term: Term[Any], total: Total, v: Tensor, estimate: Tensor, gamma: float
) -> None:
    """Step from v + γ·w_j, and remember the new w_j, as the r for which w_j = weight·Bᵀr."""
    prox, r = term.proximal_map(estimate), term.state.get(BlockArray.RESIDUAL)
    term.state[BlockArray.RESIDUAL] = prox.add_shifted_step(v, gamma, total.volume, r)
