"""The accelerated PDE: a damped wave equation in place of gradient flow.

Benyamin, Calder, Sundaramoorthi and Yezzi, "Accelerated Variational PDEs for Efficient Solution of
Regularized Inversion Problems". For E = λ·(g + weight·h), it steps

    x_tt + a·x_t = −∇E(x)

until x comes to rest. A stable step goes with the root of E's curvature, not with the curvature.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor

from distrecon.errors import InputError
from distrecon.numerics import arrays
from distrecon.priors.protocols import PriorUse
from distrecon.priors.variational.energies import Quadratic
from distrecon.priors.variational.wave import DataGradient, Wave, WaveStep
from distrecon.solvers.data_term import gradient, lipschitz
from distrecon.solvers.pde_schemes import SCHEMES
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits

Damping = float | Literal["nesterov"]

_SHARE = 0.99  # of the longest stable step
# Above √3/2 of that step, Beltrami's finest waves can sustain each other. So the step is shortened
# if the damping per step is weak, and again once the waves should long have decayed.
_SAFE_SHARE, _ENOUGH_DAMPING, _LIFETIMES, _SAFE_DECAY = 0.8, 0.04, 9, 0.2
_GREY_LEVELS = 32  # in the contrast; total variation's first step lets it ripple by one
_SHRINKING = 0.2  # at 1/4, the ripple would fall just as fast as the waves


@dataclass(frozen=True)
class PdeState:
    """The estimate x and its last move, and the constants that the problem has set."""

    x: Tensor
    move: Tensor
    step: float
    """The time step of the first iteration."""
    limit: float
    """The longest stable step."""
    best_damping: float
    """The critical damping 2·√μ, for the least curvature μ of E."""
    largest_change: float = 0.0
    iteration: int = 0


@dataclass(frozen=True)
class Pde:
    """The accelerated PDE, for `Differentiable` priors. It takes gradients, and never denoises.

    Its damping is by default 2·√μ, which is critical for E's least curvature μ. With total
    variation, x oscillates by the square of the step, so the step shrinks as the waves decay.
    """

    traits: ClassVar = Traits(
        volumes=7,
        runs_on_shards=True,
        batch=True,
        needs_gradient=True,
        prior_use=PriorUse.GRADIENT,
        stopping=Stopping(1000, tolerance=1e-4, by_voxel=True, starts_from_rest=True),
    )

    scheme: str = "second-order"
    damping: Damping | None = None
    step_size: float | None = None
    fidelity: float = 1.0
    """The factor λ of E. It sets the unit of time for the step and the damping, and nothing
    else."""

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
        share = _SAFE_SHARE if scheme.is_wave and lowest * limit < _ENOUGH_DAMPING else _SHARE
        # Right at the limit, the finest waves would outlast the broadest.
        step = self.step_size or min(share * limit, scheme.limit(largest + least, lowest))
        return PdeState(problem.initial, problem.zero, step, limit, best)

    def step(self, problem: Problem, state: PdeState) -> PdeState:
        momentum, gain = self._factors(problem, state)
        at = state.x
        if SCHEMES[self.scheme].looks_ahead:
            at = arrays.add(state.x, state.move, alpha=momentum)
        if (target := problem.closed_forms.target) is None:
            data = DataGradient(gradient(problem, problem.all_blocks, at))
        else:
            data = DataGradient(target, is_target=True)
        moved = _wave(problem).advance(state.x, state.move, at, data, momentum, gain)
        x, move, largest = (
            _constrained(problem, state.x, moved) if problem.prior.nonnegative else moved
        )
        constants = state.step, state.limit, state.best_damping
        return PdeState(x, move, *constants, problem.reduce.max(largest), state.iteration + 1)

    def _factors(self, problem: Problem, state: PdeState) -> tuple[float, float]:
        """Return the momentum and the gain of this iteration."""
        scheme, step, wave = SCHEMES[self.scheme], state.step, _wave(problem)
        if wave.weight and wave.energy.has_corners:
            decay = state.best_damping if scheme.is_wave else state.best_damping**2 / 2
            step /= 1 + _SHRINKING * decay * step * state.iteration
        damping = self.damping or state.best_damping
        if damping == "nesterov":
            damping = 3 / (step * (state.iteration + 1))
        lost = damping * step / 2  # the share of its height that a fine wave loses in a step
        if scheme.is_wave and lost < _SAFE_DECAY and lost * state.iteration > _LIFETIMES:
            step = min(step, _SAFE_SHARE * state.limit)
        momentum, gain = scheme.factors(step, damping)
        return momentum, self.fidelity * gain


def _wave(problem: Problem) -> Wave:
    energy = problem.prior.formula or Quadratic()  # no prior: weight 0
    unit = problem.prior.unit or problem.scales.contrast / _GREY_LEVELS
    return Wave(energy, problem.weight, unit)


def _constrained(problem: Problem, before: Tensor, moved: WaveStep) -> WaveStep:
    move = arrays.add(problem.prior.constrain(moved.x), before, alpha=-1)
    return WaveStep(moved.x, move, move.abs().max())
