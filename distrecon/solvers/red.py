"""Stochastic regularisation by denoising.

Wu, Sun, Liu and Kamilov, "Online Regularization by Denoising with Applications to Phase
Retrieval". With ∇g over a minibatch:

    x = x − step·(∇g(x) + τ·(x − D_σ(x)))
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from distrecon.solvers.data_term import gradient, lipschitz
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits

_TAU = 0.3  # the default τ over the data term's curvature


@dataclass(frozen=True)
class RedState:
    """The estimate x, and the length of the steps."""

    x: Tensor
    step: float
    iteration: int = 0


@dataclass(frozen=True)
class Red:
    """Stochastic RED, with σ² = weight/τ. So a larger τ smooths a convex prior h less."""

    traits: ClassVar = Traits(
        volumes=6, runs_on_shards=True, needs_gradient=True, stopping=Stopping(300, tolerance=1e-3)
    )

    step_size: float | None = None
    tau: float | None = None

    def parameters(self, problem: Problem, state: RedState) -> dict[str, float]:
        tau = self._tau(problem)
        return {"step": state.step, "tau": tau, "sigma": math.sqrt(problem.weight / tau)}

    def start(self, problem: Problem) -> RedState:
        first = problem.schedule.draw(0)
        step = self.step_size or 1 / (lipschitz(problem, first) + self._tau(problem))
        return RedState(problem.initial, step)

    def step(self, problem: Problem, state: RedState) -> RedState:
        parameters = self.parameters(problem, state)
        grad = gradient(problem, problem.schedule.draw(state.iteration), state.x)
        grad.add_(state.x, alpha=parameters["tau"])
        grad.sub_(problem.denoise(state.x, parameters["sigma"]), alpha=parameters["tau"])
        x = problem.prior.constrain(grad.mul_(-state.step).add_(state.x))
        return RedState(x, state.step, state.iteration + 1)

    def _tau(self, problem: Problem) -> float:
        return self.tau or _TAU * problem.scales.curvature
