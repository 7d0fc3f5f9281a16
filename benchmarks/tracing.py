"""Watch a solver from inside a call of the public API."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from unittest import mock

from torch import Tensor

from distrecon import RunError
from distrecon.solvers import SOLVERS
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.protocols import Problem

Measure = Callable[[Problem, Tensor], float]


@dataclass
class Trace:
    """A measure after each iteration, and the solver's own time until then."""

    values: list = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


class _EnoughError(Exception):
    pass


def objective(problem: Problem, x: Tensor) -> float:
    """Be the `Measure` of the data term plus the prior."""
    prior = problem.weight * (problem.unit or 1) * problem.prior.value(problem.in_units(x))
    return measure_fit(problem.blocks, problem.all_blocks, x).value + prior


def trace(
    call: Callable[..., object],
    solver: str,
    measure: Measure = objective,
    goal: float | None = None,
    **options: object,
) -> Trace:
    """Run call(solver=solver, **options) to its last iteration, or until the goal is reached."""
    found, step = Trace(), SOLVERS[solver].step

    def watched(self, problem, state):
        started = time.perf_counter() - (found.seconds or [0])[-1]
        state = step(self, problem, state)
        found.seconds.append(time.perf_counter() - started)
        found.values.append(measure(problem, state.x))
        if goal is not None and found.values[-1] <= goal:
            raise _EnoughError
        return state

    ends = contextlib.suppress(_EnoughError, RunError)  # a rival's step may diverge
    with mock.patch.object(SOLVERS[solver], "step", watched), ends:
        call(solver=solver, tolerance=0, **options)
    return found
