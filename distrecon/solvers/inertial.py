"""IPA with variance reduction and inertia, which comes near the solution in few passes.

Each step starts from x + β·(x − the x before). On small minibatches that gains a factor of about
two, but nothing says that it converges. So it only makes the start of another solver.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.solvers.ipa_vr import ReducedState, VarianceReducedIpa
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping

_INERTIA = 0.8
_GAMMA = 2.5  # times the data term's curvature; with 8, measured scans no longer settle


@dataclass(frozen=True)
class InertialState(ReducedState):
    """The state of IPA with variance reduction, and the estimate before `x`."""

    before: Tensor


@dataclass(frozen=True)
class InertialIpa:
    """IPA with variance reduction and inertia, for a convex prior."""

    traits: ClassVar = VarianceReducedIpa.traits._replace(
        volumes=9, stopping=Stopping(tolerance=0.018)
    )

    def parameters(self, problem: Problem, state: InertialState) -> dict[str, float]:
        return state.parameters(problem, None, _GAMMA)

    def start(self, problem: Problem) -> InertialState:
        return InertialState(problem.initial, problem.zero, problem.zero, problem.initial)

    def step(self, problem: Problem, state: InertialState) -> InertialState:
        ahead = arrays.add(state.x, state.before, alpha=-1).mul_(_INERTIA).add_(state.x)
        plain = VarianceReducedIpa(_GAMMA / problem.scales.curvature)
        return plain.step(problem, replace(state, x=ahead, before=state.x))
