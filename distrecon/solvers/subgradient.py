"""The subgradient method: Boyd, Xiao and Mutapcic, "Subgradient Methods".

x = x − step·(a subgradient of g + weight·h at x)
"""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

from torch import Tensor

from distrecon.losses.term import Term
from distrecon.priors.protocols import Liftable, PriorUse
from distrecon.solvers.blocks import Total
from distrecon.solvers.data_term import lipschitz
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits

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
        volumes=6, batch=True, prior_use=PriorUse.LIFTED, stopping=Stopping(500, tolerance=2e-4)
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
                _PULL_PER_STEP * problem.scales.contrast / problem.weight
                if problem.weight
                else longest
            )
            step = (
                min(usual * _FIRST_IF_DIMINISHING, 2 * longest)
                if self.diminishing
                else min(usual, longest / 2)
            )
        return SubgradientState(problem.initial, step)

    def step(self, problem: Problem, state: SubgradientState) -> SubgradientState:
        grad = problem.blocks.mean(_add_subgradient, problem.all_blocks, state.x).volume
        if problem.weight:
            pull = cast(Liftable, problem.prior.definition).subgradient(
                problem.prior.in_units(state.x)
            )
            grad.add_(pull, alpha=problem.weight)
        count = state.iteration + 1
        x = grad.mul_(-state.step / (count if self.diminishing else 1)).add_(state.x)
        return SubgradientState(problem.prior.constrain(x), state.step, count)


def _add_subgradient(term: Term[Any], total: Total, x: Tensor) -> None:
    term.add_gradient(x, total.volume)
