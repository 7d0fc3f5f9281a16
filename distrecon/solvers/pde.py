"""The accelerated PDE: a damped wave equation in place of gradient flow.

Benyamin, Calder, Sundaramoorthi and Yezzi, "Accelerated Variational PDEs for Efficient Solution of
Regularized Inversion Problems". For E = λ·(g + weight·h), it steps

    x_tt + a·x_t = −∇E(x)

until x comes to rest. A stable step goes with the root of E's curvature, not with the curvature.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, cast

from torch import Tensor

from distrecon.errors import InputError
from distrecon.numerics import arrays
from distrecon.priors.protocols import Differentiable, PriorUse
from distrecon.priors.variational.energies import Quadratic
from distrecon.priors.variational.wave import Moved, Pull, Wave
from distrecon.solvers.data_term import gradient, lipschitz
from distrecon.solvers.pde_schemes import SCHEMES
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits

Damping = float | Literal["nesterov"]

_SHARE = 0.99  # of the longest stable step
# Above √3/2 of it, Beltrami's finest waves can feed on each other for ever. So the step is shorter
# if each damps them too little, and once they have outlived what the damping allows them.
_CALM_SHARE, _ENOUGH_DAMPING, _LIFETIMES, _SAFE_LOSS = 0.8, 0.04, 9, 0.2
_GREY_LEVELS = 32  # in the contrast; total variation's first step lets it ripple by one
_SHRINKING = 0.2  # at 1/4, the ripple would fall just as fast as the waves


@dataclass(frozen=True)
class PdeState:
    """The estimate x and its last move, and the constants that the problem has set."""

    x: Tensor
    move: Tensor
    step: float
    """The first step in time."""
    limit: float
    """The longest stable step."""
    best_damping: float
    largest_change: float = 0.0
    iteration: int = 0


@dataclass(frozen=True)
class Pde:
    """A `Solver` for priors that are energies. It takes their gradients, and never denoises.

    Its damping is by default 2·√μ, which is critical for E's least curvature μ. With total
    variation, x ripples by the square of the step, so that shrinks as fast as the waves die down.
    """

    traits: ClassVar = Traits(
        volumes=7,
        batch=True,
        needs_gradient=True,
        prior_use=PriorUse.GRADIENT,
        stopping=Stopping(1000, tolerance=1e-4, by_voxel=True, starts_from_rest=True),
    )

    scheme: str = "second-order"
    damping: Damping | None = None
    step_size: float | None = None
    fidelity: float = 1.0
    """λ. It sets the unit of time for the step and the damping, and nothing else."""

    def parameters(self, problem: Problem, state: PdeState) -> dict[str, float | str]:
        used: dict[str, float | str] = {"step": state.step, "step_limit": state.limit}
        if SCHEMES[self.scheme].is_wave:
            used["damping"] = self.damping or state.best_damping
        return {"scheme": self.scheme, **used}

    def start(self, problem: Problem) -> PdeState:
        least = self.fidelity * problem.least_curvature
        largest = lipschitz(problem, problem.all_blocks) + _wave(problem).stiffness(problem.initial)
        largest *= self.fidelity
        best, scheme = 2 * math.sqrt(least), SCHEMES[self.scheme]
        lowest = 0.0 if self.damping == "nesterov" else self.damping or best
        limit = scheme.limit(largest, lowest)
        if (self.step_size or 0) > limit:
            raise InputError(
                f"--step {self.step_size:g} is above {limit:.6g}, the longest that is stable for "
                f"the {self.scheme} scheme on this problem. Lower it, or drop it."
            )
        share = _CALM_SHARE if scheme.is_wave and lowest * limit < _ENOUGH_DAMPING else _SHARE
        # Right at the limit, the finest waves would outlast the broadest.
        step = self.step_size or min(share * limit, scheme.limit(largest + least, lowest))
        return PdeState(problem.initial, problem.zero, step, limit, best)

    def step(self, problem: Problem, state: PdeState) -> PdeState:
        momentum, gain = self._factors(problem, state)
        at = state.x
        if SCHEMES[self.scheme].looks_ahead:
            at = arrays.add(state.x, state.move, alpha=momentum)
        if problem.closed_forms.target is None:
            pull = Pull(gradient(problem, problem.all_blocks, at))
        else:
            pull = Pull(problem.closed_forms.target, is_target=True)
        moved = _wave(problem).advance(state.x, state.move, at, pull, momentum, gain)
        x, move, largest = _kept_above_zero(state.x, moved) if problem.prior.nonnegative else moved
        constants = state.step, state.limit, state.best_damping
        return PdeState(x, move, *constants, problem.reduce.max(largest), state.iteration + 1)

    def _factors(self, problem: Problem, state: PdeState) -> tuple[float, float]:
        scheme, step, wave = SCHEMES[self.scheme], state.step, _wave(problem)
        if wave.weight and wave.energy.has_corners:
            decay = state.best_damping if scheme.is_wave else state.best_damping**2 / 2
            step /= 1 + _SHRINKING * decay * step * state.iteration
        damping = self.damping or state.best_damping
        if damping == "nesterov":
            damping = 3 / (step * (state.iteration + 1))
        loss = damping * step / 2  # of a fine wave's height, in one step
        if scheme.is_wave and loss < _SAFE_LOSS and loss * state.iteration > _LIFETIMES:
            step = min(step, _CALM_SHARE * state.limit)
        momentum, gain = scheme.factors(step, damping)
        return momentum, self.fidelity * gain


def _wave(problem: Problem) -> Wave:
    energy = cast(Differentiable, problem.prior.definition or Quadratic())  # none has no weight
    return Wave(
        energy, problem.weight, problem.prior.unit or problem.scales.contrast / _GREY_LEVELS
    )


def _kept_above_zero(before: Tensor, moved: Moved) -> Moved:
    move = arrays.add(moved.x.clamp_(min=0), before, alpha=-1)
    return Moved(moved.x, move, float(move.abs().max()))
