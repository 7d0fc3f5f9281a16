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
from typing import Any, ClassVar

import torch
from torch import Tensor

from distrecon.losses.term import Term
from distrecon.numerics import arrays
from distrecon.priors.protocols import Formula, PriorUse
from distrecon.solvers.blocks import Total
from distrecon.solvers.data_term import lipschitz
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Lifted, Stopping, Traits

_SAFETY = 0.98
_DATA_SHARE = 0.5  # the data term's share of the convergence bound, if there is a prior
_PRIOR_STEP = 0.015  # τ·weight over the contrast, in the end
_BALANCE = 0.2  # τ·√(the largest curvature × the least), at most
_FIRST_STRETCH, _STRETCH_DECAY = 20, 0.8
_LEAST_ITERATIONS = 25  # before these, x may rest while the dual variables move


@dataclass(frozen=True)
class PdhgState:
    """The primal and dual iterates. A step overwrites `lifted`, which is too large to copy."""

    x: Tensor
    ahead: Tensor
    """The extrapolated estimate x̄."""
    lifted: Lifted
    """The prior's own variables v."""
    step: float
    """The final primal step τ, which the longer early steps decay to."""
    dual_step: float
    iteration: int = 0


@dataclass(frozen=True)
class Pdhg:
    """PDHG, for `Liftable` priors and any loss. Its step τ sets its speed and not its solution."""

    traits: ClassVar = Traits(
        volumes=8,
        runs_on_shards=True,
        batch=True,
        prior_use=PriorUse.LIFTED,
        keeps_block_state=True,
        stopping=Stopping(
            500,
            tolerance=2e-4,
            starts_from_rest=True,
            is_provisional=lambda _, state: state.iteration < _LEAST_ITERATIONS,
        ),
    )

    step_size: float | None = None

    def parameters(self, problem: Problem, state: PdhgState) -> dict[str, float]:
        return {"step": state.step, **({"dual_step": state.dual_step} if state.dual_step else {})}

    def start(self, problem: Problem) -> PdhgState:
        x, prior = problem.initial, _liftable(problem)
        lifted = problem.zero if prior is None else prior.lift(problem.prior.in_units(x))
        usual = _PRIOR_STEP * problem.scales.contrast / problem.weight if prior else math.inf
        if problem.closed_forms.target is not None:
            return PdhgState(x, x, lifted, self.step_size or (usual if prior else 1.0), 0.0)
        largest = lipschitz(problem, problem.all_blocks)
        step = self.step_size or min(usual, _BALANCE / math.sqrt(largest * problem.least_curvature))
        share = _DATA_SHARE if prior else 1
        return PdhgState(x, x, lifted, step, _SAFETY * share / (step * largest))

    def step(self, problem: Problem, state: PdhgState) -> PdhgState:
        stretch = 1 + _FIRST_STRETCH * _STRETCH_DECAY**state.iteration
        step, target = stretch * state.step, problem.closed_forms.target
        if target is None:
            dual_step = functools.partial(_add_dual_step, step=state.dual_step / stretch)
            grad = problem.blocks.mean(dual_step, problem.all_blocks, state.ahead).volume
        else:
            grad = arrays.zeros(state.x.shape, state.x.device)
        if prior := _liftable(problem):
            share = _SAFETY * (1 - _DATA_SHARE * (target is None))
            ascent = share * (problem.prior.unit or 1) / (step * problem.weight)
            prior_grad = prior.ascend(problem.prior.in_units(state.ahead), state.lifted, ascent)
            grad.add_(prior_grad, alpha=problem.weight)
        x = grad.mul_(-step).add_(state.x)
        if target is not None:
            x += _prox_move(x, step, target, problem.closed_forms.delta)
        ahead = arrays.add(problem.prior.constrain(x), state.x, alpha=-1).add_(x)
        return PdhgState(x, ahead, state.lifted, state.step, state.dual_step, state.iteration + 1)


def _liftable(problem: Problem) -> Formula | None:
    return problem.prior.formula if problem.weight else None


def _prox_move(v: Tensor, step: float, target: Tensor, delta: float | None) -> Tensor:
    """Return prox_{step·g}(v) − v, for g = ½‖x − target‖², or δ·‖x − target‖₁ if δ is given."""
    gap = torch.sub(target, v).nan_to_num_()
    if delta is None:
        return gap.mul_(step / (1 + step))
    return gap.clamp_(-step * delta, step * delta)


def _add_dual_step(term: Term[Any], total: Total, x: Tensor, step: float) -> None:
    term.add_dual_step(x, step, total.volume)
