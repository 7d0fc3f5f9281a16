"""What ADMM and its incremental forms share."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping

_NONLINEAR_GAMMA = 20.0  # the largest default γ times the curvature, for a non-linear model
# γ is halved once an epoch moves this many times as far as the least before it. Random minibatches
# make the moves uneven, and so get more room.
_GROWTH, _GROWTH_AT_RANDOM = 1.3, 2.0
_MOST_HALVINGS = 5
_LEAST_GAMMA_SHARE = 1 / 16  # of the usual one; far below it, a network can make the loop diverge


@dataclass(frozen=True)
class SplitState:
    """The estimate x, and the scaled dual variable s."""

    x: Tensor
    s: Tensor
    iteration: int = field(default=0, kw_only=True)
    halvings: int = field(default=0, kw_only=True)
    """How often γ has been halved."""
    moved: float = field(default=0.0, kw_only=True)
    """The distance that x and s have moved so far in this epoch."""
    least_moved: float = field(default=0.0, kw_only=True)
    """The least distance that x and s have moved in an epoch since γ was last halved."""

    def parameters(
        self, problem: Problem, given: float | None, relative: float
    ) -> dict[str, float]:
        """Return γ and σ. The default γ is `relative` over the data term's curvature.

        The default is lowered where that keeps σ in the denoiser's range, at the same weight σ²/γ.
        """
        relative = relative if problem.is_linear else min(relative, _NONLINEAR_GAMMA)
        usual = relative / problem.scales.curvature
        in_range = problem.prior.most_sigma**2 / problem.weight if problem.weight else usual
        default = min(usual, max(in_range, _LEAST_GAMMA_SHARE * usual))
        gamma = (given or default) / 2**self.halvings
        return {"gamma": gamma, "sigma": math.sqrt(gamma * problem.weight)}

    def advanced(self, problem: Problem, x: Tensor, z_minus_s: Tensor, **own: Any) -> Self:
        """Return the next state, with γ halved if the moves have begun to grow.

        On a convex problem they never do. A non-linear model's proximal problem is convex only
        for a γ that is small enough, and how small depends on the misfit.
        """
        s = arrays.add(x, z_minus_s, alpha=-1)
        state = replace(self, x=x, s=s, iteration=self.iteration + 1, **own)
        if problem.is_linear or self.halvings == _MOST_HALVINGS:
            return state
        moves = (arrays.add(new, old, alpha=-1) for new, old in ((x, self.x), (s, self.s)))
        moved = math.hypot(self.moved, *problem.reduce.norms(moves))
        if state.iteration % problem.schedule.epoch:
            return replace(state, moved=moved)
        least = min(moved, self.least_moved or moved)
        if moved <= (_GROWTH_AT_RANDOM if problem.schedule.is_random else _GROWTH) * least:
            return replace(state, moved=0.0, least_moved=least)
        return replace(state.rescaled(0.5), halvings=self.halvings + 1, moved=0.0, least_moved=0.0)

    def rescaled(self, factor: float) -> Self:
        """Return the equivalent state for a γ that is `factor` times as large."""
        return replace(self, s=arrays.scale(self.s, factor))


def _is_cleared(problem: Problem, state: SplitState) -> bool:
    """Return whether x is zero but s is not, as when s has yet to outgrow a prior's threshold."""
    return not problem.reduce.max(state.x.any()) and bool(problem.reduce.max(state.s.any()))


SPLIT_STOPPING = Stopping(is_provisional=_is_cleared)
