"""The model's own inverse, such as filtered back-projection, or else Tikhonov's solution.

That is the minimiser of g(x) + (ridge/2)·‖x‖², which is prox_{g/ridge}(0).
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from distrecon.solvers.data_term import approach_prox
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits


@dataclass(frozen=True)
class DirectState:
    """The estimate x."""

    x: Tensor
    iteration: int = 0


@dataclass(frozen=True)
class Direct:
    """The direct solver. Step 1 is the closed form, and later ones fill in unobserved pixels."""

    traits: ClassVar = Traits(
        volumes=7,
        runs_on_shards=True,
        batch=True,
        needs_l2=True,
        prior_use=None,
        stopping=Stopping(4, epochs=1),
    )

    def parameters(self, problem: Problem, state: DirectState) -> dict[str, float]:
        has_inverse = problem.closed_forms.direct_solution is not None
        return {} if has_inverse else {"ridge": problem.scales.ridge}

    def start(self, problem: Problem) -> DirectState:
        return DirectState(problem.initial)

    def step(self, problem: Problem, state: DirectState) -> DirectState:
        if (x := problem.closed_forms.direct_solution) is None:
            x = approach_prox(problem, problem.zero, 1 / problem.scales.ridge, state.x)
        return DirectState(
            problem.prior.constrain(x.clone()) if problem.prior.nonnegative else x,
            state.iteration + 1,
        )
