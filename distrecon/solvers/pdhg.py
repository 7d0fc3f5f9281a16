"""The primal-dual hybrid gradient method.

Chambolle and Pock, "A First-Order Primal-Dual Algorithm for Convex Problems with Applications to
Imaging". Each block keeps the dual variable r of its loss f, and the prior its own variables v:

    r = prox_{σf*}(r + σ·A·x̄),   v = the prior's step at x̄
    x = x − τ·(Aᵀr + weight·Kᵀv),   x̄ = 2·x − the previous x

It converges if τ·(σ‖A‖² + weight·‖√(v's steps)·K‖²) < 1. A data term that is a sum over voxels
needs no dual variable, and is taken by its own proximal map.

τ starts long, to carry x far, and shortens as the dual steps lengthen. Its changes have a finite
sum, which keeps the guarantee: Goldstein, Li, Yuan, Esser and Baraniuk, "Adaptive Primal-Dual
Hybrid Gradient Methods for Saddle-Point Problems".
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.priors.protocols import Liftable
from distrecon.solvers.blocks import Term, Total
from distrecon.solvers.data_term import lipschitz
from distrecon.solvers.protocols import Problem, Traits

_SAFETY = 0.98
_DATA_SHARE = 0.5  # of the bound, if the prior needs some too
_PULL_PER_STEP = 0.015  # τ·weight over the contrast, in the end
_BALANCE = 0.2  # τ·√(the largest curvature × the least), at most
_HEAD_START, _FADING = 20, 0.8


@dataclass(frozen=True)
class PdhgState:
    """The estimate x, x̄, and the prior's variables. Those are vast, so a step uses them up."""

    x: Tensor
    ahead: Tensor
    lifted: Tensor
    step: float
    """The last τ."""
    dual_step: float
    iteration: int = 0


@dataclass(frozen=True)
class Pdhg:
    """A `Solver` for `Liftable` priors and any loss. Its step τ sets its speed, and not its end."""

    traits: ClassVar = Traits(
        batch=True,
        remembers=True,
        needs_lifting=True,
        starts_from_rest=True,
        least_iterations=25,
        volumes=8,
        iterations=500,
        tolerance=2e-4,
    )

    step_size: float | None = None

    def parameters(self, problem: Problem, state: PdhgState) -> dict[str, float]:
        return {"step": state.step, **({"dual_step": state.dual_step} if state.dual_step else {})}

    def start(self, problem: Problem) -> PdhgState:
        x, prior = problem.initial, _liftable(problem)
        lifted = x.new_zeros(1) if prior is None else prior.lift(problem.in_units(x))
        usual = _PULL_PER_STEP * problem.contrast / problem.weight if prior else math.inf
        if problem.target is not None:
            return PdhgState(x, x, lifted, self.step_size or (usual if prior else 1.0), 0.0)
        largest = lipschitz(problem, problem.all_blocks)
        step = self.step_size or min(usual, _BALANCE / math.sqrt(largest * problem.slackest))
        share = _DATA_SHARE if prior else 1
        return PdhgState(x, x, lifted, step, _SAFETY * share / (step * largest))

    def step(self, problem: Problem, state: PdhgState) -> PdhgState:
        stretch = 1 + _HEAD_START * _FADING**state.iteration
        step = stretch * state.step
        if problem.target is None:
            dual_step = functools.partial(_add_dual_step, step=state.dual_step / stretch)
            slope = problem.blocks.mean(dual_step, problem.all_blocks, state.ahead).volume
        else:
            slope = arrays.zeros(state.x.shape, state.x.device)
        if prior := _liftable(problem):
            share = _SAFETY * (1 - _DATA_SHARE * (problem.target is None))
            ascent = share * (problem.unit or 1) / (step * problem.weight)
            pull = prior.ascend(problem.in_units(state.ahead), state.lifted, ascent)
            slope.add_(pull, alpha=problem.weight)
        x = slope.mul_(-step).add_(state.x)
        if problem.target is not None:
            x += _toward_target(problem, x, step)
        if problem.nonnegative:
            x.clamp_(min=0)
        ahead = arrays.add(x, state.x, alpha=-1).add_(x)
        return PdhgState(x, ahead, state.lifted, state.step, state.dual_step, state.iteration + 1)


def _liftable(problem: Problem) -> Liftable | None:
    return cast(Liftable, problem.prior) if problem.weight else None


def _toward_target(problem: Problem, v: Tensor, step: float) -> Tensor:
    """Return prox_{step·g}(v) − v."""
    assert problem.target is not None
    gap = torch.sub(problem.target, v).nan_to_num_()
    if problem.delta is None:
        return gap.mul_(step / (1 + step))
    return gap.clamp_(-step * problem.delta, step * problem.delta)


def _add_dual_step(term: Term, total: Total, x: Tensor, step: float) -> None:
    term.add_dual_step(x, step, total.volume)
