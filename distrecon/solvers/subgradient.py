"""The subgradient method: Boyd, Xiao and Mutapcic, "Subgradient Methods".

x = x − step·(a subgradient of g + weight·h at x)
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from distrecon.priors.protocols import PriorUse
from distrecon.solvers.data_term import add_block_gradient, lipschitz
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits

_PRIOR_STEP = 0.005  # step·weight over the contrast; x oscillates by about this much
_FIRST_IF_DIMINISHING = 20  # times the constant step


@dataclass(frozen=True)
class SubgradientState:
    """The estimate x, and the first step."""

    x: Tensor
    step: float
    iteration: int = 0


@dataclass(frozen=True)
class Subgradient:
    """The subgradient method, as a baseline. It takes `Liftable` priors and any loss."""

    traits: ClassVar = Traits(
        volumes=6,
        runs_on_shards=True,
        batch=True,
        prior_use=PriorUse.LIFTED,
        stopping=Stopping(500, tolerance=2e-4),
    )

    step_size: float | None = None
    diminishing: bool = False
    """Whether step k is the first step over k. With a constant step, x only nears the minimiser."""

    def parameters(self, problem: Problem, state: SubgradientState) -> dict[str, float]:
        return {"step": state.step}

    def start(self, problem: Problem) -> SubgradientState:
        step = self._default_step(problem) if self.step_size is None else self.step_size
        return SubgradientState(problem.initial, step)

    def step(self, problem: Problem, state: SubgradientState) -> SubgradientState:
        grad = problem.blocks.mean(add_block_gradient, problem.all_blocks, state.x).volume
        if problem.weight:
            prior = problem.prior.formula
            grad.add_(prior.subgradient(problem.prior.in_units(state.x)), alpha=problem.weight)
        count = state.iteration + 1
        x = grad.mul_(-state.step / (count if self.diminishing else 1)).add_(state.x)
        return SubgradientState(problem.prior.constrain(x), state.step, count)

    def _default_step(self, problem: Problem) -> float:
        usual = longest = 1.9 / lipschitz(problem, problem.all_blocks)
        if problem.weight:
            usual = _PRIOR_STEP * problem.scales.contrast / problem.weight
        if self.diminishing:
            return min(usual * _FIRST_IF_DIMINISHING, 2 * longest)
        return min(usual, longest / 2)
