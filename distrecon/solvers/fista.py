"""Plug-and-play FISTA, its stochastic form, and ISTA, which has no momentum.

Sun, Wohlberg and Kamilov, "An Online Plug-and-Play Algorithm for Regularized Image
Reconstruction". With ∇g over all blocks, or over a minibatch:

    y = x + momentum·(x − the previous x)
    x = D_σ(y − step·∇g(y))

Backtracking is from Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for
Linear Inverse Problems": the step halves until g(x) ≤ g(y) + ⟨∇g(y), x − y⟩ + ‖x − y‖² / (2·step).
"""

import math
import sys
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.solvers.data_term import gradient, lipschitz, value
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Split, Stopping, Traits

_MOST_BACKTRACKS = 60
_UNCHECKED = sys.float_info.max
_ROUNDING = 1e-6
_FIRST_PRIOR_STEP, _CONTINUATION = 0.1, 0.85  # step·weight over the contrast, and its factor
_NEGLIGIBLE_PRIOR_STEP = 1e-5  # step·weight over the contrast, below which continuation is over


@dataclass(frozen=True)
class FistaState:
    """The estimate x, its last move, and the change s that the denoiser made to give x."""

    x: Tensor
    move: Tensor
    s: Tensor
    step: float
    streak: int = 0
    """The number of iterations since the momentum was last restarted."""
    iteration: int = 0
    safe_step: float = _UNCHECKED
    """The longest step that is taken without testing the sufficient-decrease condition."""
    is_provisional: bool = False
    """Whether continuation still raises the prior's weight, so that the run must not stop."""


@dataclass(frozen=True)
class Fista:
    """Plug-and-play FISTA. Its step is by default 1 over the gradient's Lipschitz constant.

    It drops its momentum whenever that points uphill: O'Donoghue and Candès, "Adaptive Restart for
    Accelerated Gradient Schemes".
    """

    traits: ClassVar = Traits(
        volumes=9,
        runs_on_shards=True,
        batch=True,
        needs_gradient=True,
        splits=True,
        stopping=Stopping(
            300, tolerance=1e-3, is_provisional=lambda _, state: state.is_provisional
        ),
    )
    most_momentum: ClassVar = 1.0

    step_size: float | None = None
    continuation: bool = False
    """Whether the prior's weight starts high, and falls geometrically to the problem's weight."""

    def parameters(self, problem: Problem, state: FistaState) -> dict[str, float]:
        return {"step": state.step, "sigma": math.sqrt(state.step * problem.weight)}

    def start(self, problem: Problem) -> FistaState:
        blocks, zero = problem.schedule.draw(0), problem.zero
        step = self.step_size or 1 / lipschitz(problem, blocks)
        if not self.traits.batch:
            safe = _UNCHECKED
        elif not (problem.is_quadratic and problem.is_linear):
            safe = 0.0
        else:
            safe = 1 / lipschitz(problem, blocks) if self.step_size else step
        return FistaState(problem.initial, zero, zero, step, safe_step=safe)

    def step(self, problem: Problem, state: FistaState) -> FistaState:
        momentum = min(state.streak / (state.streak + 3), self.most_momentum)
        y, step = arrays.add(state.x, state.move, alpha=momentum), state.step
        grad = gradient(problem, problem.schedule.draw(state.iteration), y)
        level = value(problem, y) if step > state.safe_step else math.nan
        least = 0.0  # the least σ², which continuation lowers from step to step
        if self.continuation:
            least = _FIRST_PRIOR_STEP * problem.scales.contrast * _CONTINUATION**state.iteration
        for _ in range(_MOST_BACKTRACKS):
            v = arrays.add(y, grad, alpha=-step)
            x = problem.denoise(v, math.sqrt(max(step * problem.weight, least)))
            if step <= state.safe_step or _decreases_enough(problem, x, y, level, grad, step):
                break
            step = max(step / 2, state.safe_step)
        move = arrays.add(x, state.x, alpha=-1)
        # A minibatch's gradient points uphill by chance, which is no reason to slow down.
        uphill = not problem.schedule.is_random and problem.reduce.dot(y.sub_(x), move) > 0
        streak, s = 0 if uphill else state.streak + 1, arrays.add(x, v, alpha=-1)
        is_high = least > max(
            step * problem.weight, _NEGLIGIBLE_PRIOR_STEP * problem.scales.contrast
        )
        return FistaState(x, move, s, step, streak, state.iteration + 1, state.safe_step, is_high)

    def split(self, problem: Problem, state: FistaState) -> Split:
        return Split(state.s, state.step)


@dataclass(frozen=True)
class Sgd(Fista):
    """FISTA on minibatches. Full momentum would accumulate their errors, so it is capped."""

    traits: ClassVar = Fista.traits._replace(batch=False)
    most_momentum: ClassVar = 0.9


@dataclass(frozen=True)
class Ista(Fista):
    """FISTA without momentum."""

    traits: ClassVar = Fista.traits._replace(stopping=Fista.traits.stopping._replace(least_fall=10))
    most_momentum: ClassVar = 0.0


def _decreases_enough(
    problem: Problem, x: Tensor, y: Tensor, level: float, grad: Tensor, step: float
) -> bool:
    """Return whether the sufficient-decrease condition holds at x, given g(y) as `level`."""
    move = arrays.add(x, y, alpha=-1)
    dot = problem.reduce.device_dot
    rise = float(dot(grad, move) + dot(move, move) / (2 * step))
    return value(problem, x) <= level + rise + _ROUNDING * abs(level) < math.inf
