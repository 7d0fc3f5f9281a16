"""Solvers and a callback as a user would write them, with no annotations on their methods."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from distrecon.solvers import Solver, gradient, lipschitz


class State(NamedTuple):
    x: Any
    step: float
    iteration: int


@dataclass(frozen=True)
class Descent(Solver):
    traits = Solver.traits._replace(runs_on_shards=True)
    share: float = 1.0

    def start(self, problem):
        return State(problem.initial, self.share / lipschitz(problem, problem.all_blocks), 0)

    def step(self, problem, state):
        moved = state.x - state.step * gradient(problem, problem.all_blocks, state.x)
        x = problem.denoise(moved, math.sqrt(state.step * problem.weight))
        return State(x, state.step, state.iteration + 1)


class Idle(Solver):
    """It returns its start."""

    def start(self, problem):
        return State(problem.initial, 0.0, 0)

    def step(self, problem, state):
        return state._replace(iteration=state.iteration + 1)


def stop_at(last, seen):
    """Return a callback that adds each iterate to a list."""
    return lambda iteration, volume: seen.append(volume) or iteration == last
