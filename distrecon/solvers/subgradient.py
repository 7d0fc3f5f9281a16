"""The subgradient method: Boyd, Xiao and Mutapcic, "Subgradient Methods".

x = x − step·(a subgradient of g + weight·h at x)
"""

from dataclasses import dataclass
from typing import ClassVar, cast

from torch import Tensor

from distrecon.priors.protocols import Liftable
from distrecon.solvers.blocks import Term, Total
from distrecon.solvers.data_term import lipschitz
from distrecon.solvers.protocols import Problem, Traits

_PULL_PER_STEP = 0.005  # step·weight over the contrast; x keeps trembling by about this much
_FIRST_IF_DIMINISHING = 20  # times the constant step


@dataclass(frozen=True)
class SubgradientState:
    """The estimate x, and the first step."""

    x: Tensor
    step: float
    iteration: int = 0


@dataclass(frozen=True)
class Subgradient:
    """A `Solver` for `Liftable` priors and any loss, as a baseline."""

    traits: ClassVar = Traits(
        batch=True, needs_lifting=True, volumes=6, iterations=500, tolerance=2e-4
    )

    step_size: float | None = None
    diminishing: bool = False
    """Whether step k is the first over k. Else it is constant, and x only comes near the end."""

    def parameters(self, problem: Problem, state: SubgradientState) -> dict[str, float]:
        return {"step": state.step}

    def start(self, problem: Problem) -> SubgradientState:
        if (step := self.step_size) is None:
            longest = 1.9 / lipschitz(problem, problem.all_blocks)
            usual = (
                _PULL_PER_STEP * problem.contrast / problem.weight if problem.weight else longest
            )
            step = (
                min(usual * _FIRST_IF_DIMINISHING, 2 * longest)
                if self.diminishing
                else min(usual, longest / 2)
            )
        return SubgradientState(problem.initial, step)

    def step(self, problem: Problem, state: SubgradientState) -> SubgradientState:
        slope = problem.blocks.mean(_add_subgradient, problem.all_blocks, state.x).volume
        if problem.weight:
            pull = cast(Liftable, problem.prior).slope(problem.in_units(state.x))
            slope.add_(pull, alpha=problem.weight)
        count = state.iteration + 1
        x = slope.mul_(-state.step / (count if self.diminishing else 1)).add_(state.x)
        return SubgradientState(x.clamp_(min=0) if problem.nonnegative else x, state.step, count)


def _add_subgradient(term: Term, total: Total, x: Tensor) -> None:
    term.add_subgradient(x, total.volume)
