"""Watch a solver from inside a call of the public API."""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from unittest import mock

from torch import Tensor

from distrecon import RunError
from distrecon.pipeline import user_operators
from distrecon.solvers import SOLVERS
from distrecon.solvers.data_term import value
from distrecon.solvers.problem import Problem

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
    return value(problem, x) + problem.penalty(x)


def posed_with(call: Callable, change: Callable[[Problem], Problem]) -> Callable:
    """Return a call of `distrecon.solve` whose `Problem` is changed before the solver sees it."""
    usual = user_operators.build_problem
    return mock.patch.object(user_operators, "build_problem", lambda *given: change(usual(*given)))(
        call
    )


def trace(
    call: Callable[..., object],
    solver: str,
    measure: Measure = objective,
    goal: float | None = None,
    **options: object,
) -> Trace:
    """Run call(solver=solver, **options) to its last iteration, or until the goal is reached."""
    found, kind, spent = Trace(), SOLVERS[solver], [0.0]

    def timed(method):
        @functools.wraps(method)
        def run(*arguments):
            started = time.perf_counter()
            result = method(*arguments)
            spent[0] += time.perf_counter() - started
            return result

        return run

    step = timed(kind.step)

    def watched(self, problem, state):
        state = step(self, problem, state)
        found.seconds.append(spent[0])
        found.values.append(measure(problem, state.x))
        if goal is not None and found.values[-1] <= goal:
            raise _EnoughError
        return state

    ends = contextlib.suppress(_EnoughError, RunError)  # a rival's step may diverge
    with mock.patch.multiple(kind, start=timed(kind.start), step=watched), ends:
        call(solver=solver, tolerance=0, **options)
    return found
