"""Plug-and-play FISTA, and its stochastic form.

Sun, Wohlberg and Kamilov, "An Online Plug-and-Play Algorithm for Regularized Image
Reconstruction". With ∇g over all blocks, or over a minibatch:

    y = x + momentum·(x − the previous x)
    x = D_σ(y − step·∇g(y))
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from distrecon.cpu import arrays
from distrecon.solvers.passes import gradient, lipschitz
from distrecon.solvers.protocols import Problem, Split, Traits


@dataclass(frozen=True)
class FistaState:
    """The estimate x, its last move, and what the denoiser added to get it."""

    x: Tensor
    move: Tensor
    s: Tensor
    step: float
    streak: int = 0
    """Iterations since the momentum was last dropped."""
    iteration: int = 0


@dataclass(frozen=True)
class Fista:
    """A `SplittingSolver`. Its step is by default 1 over the gradient's Lipschitz constant.

    It drops its momentum whenever that points uphill: O'Donoghue and Candès, "Adaptive Restart for
    Accelerated Gradient Schemes".
    """

    traits: ClassVar = Traits(
        batch=True, needs_gradient=True, volumes=8, iterations=300, tolerance=1e-3
    )
    most_momentum: ClassVar = 1.0

    step_size: float | None = None

    def parameters(self, problem: Problem, state: FistaState) -> dict[str, float]:
        return {"step": state.step, "sigma": math.sqrt(state.step * problem.weight)}

    def start(self, problem: Problem) -> FistaState:
        step = self.step_size or 1 / lipschitz(problem, problem.schedule.draw(0))
        return FistaState(problem.initial, problem.zero, problem.zero, step)

    def step(self, problem: Problem, state: FistaState) -> FistaState:
        momentum = min(state.streak / (state.streak + 3), self.most_momentum)
        y = arrays.add(state.x, state.move, alpha=momentum)
        v = gradient(problem, problem.schedule.draw(state.iteration), y).mul_(-state.step).add_(y)
        x = problem.denoise(v, self.parameters(problem, state)["sigma"])
        move = arrays.add(x, state.x, alpha=-1)
        # A minibatch's gradient points uphill by chance, which is no reason to slow down.
        uphill = not problem.schedule.is_random and arrays.dot(y.sub_(x), move) > 0
        streak = 0 if uphill else state.streak + 1
        s = arrays.add(x, v, alpha=-1)
        return FistaState(x, move, s, state.step, streak, state.iteration + 1)

    def split(self, problem: Problem, state: FistaState) -> Split:
        return Split(state.s, state.step)


@dataclass(frozen=True)
class Sgd(Fista):
    """FISTA on minibatches. Full momentum would pile their errors up, so it is capped."""

    traits: ClassVar = Traits(needs_gradient=True, volumes=8, iterations=300, tolerance=1e-3)
    most_momentum: ClassVar = 0.9
