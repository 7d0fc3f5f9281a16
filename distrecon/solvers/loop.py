"""The one loop that drives every solver."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple

from torch import Tensor

from distrecon.cpu import arrays
from distrecon.errors import DivergedError
from distrecon.feedback import Progress, silent
from distrecon.solvers.protocols import Problem, S, Solver, Split, SplittingSolver

StopReason = Literal["tolerance", "iterations", "no_signal"]


class Epoch(NamedTuple):
    """One line of a run's history."""

    iteration: int
    seconds: float
    change: float
    """‖x − x at the start of the epoch‖ / ‖x‖, and at most 1."""


class Position(NamedTuple, Generic[S]):
    """All that the loop needs to go on."""

    state: S
    epoch_start: Tensor
    history: tuple[Epoch, ...] = ()

    def has_settled(self, tolerance: float) -> bool:
        """Return whether the last epoch changed the volume by less than this."""
        return bool(self.history) and self.history[-1].change < tolerance


@dataclass(frozen=True)
class Solution:
    """Where a solver ended, and how it got there."""

    x: Tensor
    iterations: int
    stop_reason: StopReason
    history: tuple[Epoch, ...]
    parameters: dict[str, float] = field(default_factory=dict)
    split: Split | None = None


def solve(
    solver: Solver[S],
    problem: Problem,
    iterations: int,
    tolerance: float,
    progress: Progress = silent,
    resume: Callable[[], Position[S] | None] = lambda: None,
    keep: Callable[[Position[S]], None] = lambda _: None,
) -> Solution:
    """Step until an epoch changes the volume by less than `tolerance`, or `iterations` times.

    `resume` may give a position to start from. `keep` sees each new one, and may raise to cancel.
    """
    if problem.curvature == 0:
        return Solution(problem.initial, 0, "no_signal", ())
    started = time.perf_counter()
    position = resume() or _start(solver, problem)
    started -= position.history[-1].seconds if position.history else 0
    progress("Reconstructing", position.state.iteration, iterations)
    while position.state.iteration < iterations and not position.has_settled(tolerance):
        position = position._replace(state=solver.step(problem, position.state))
        position = _recorded(position, problem.schedule.epoch, time.perf_counter() - started)
        keep(position)
        progress("Reconstructing", position.state.iteration, iterations)
    state = position.state
    progress("Reconstructing", state.iteration, state.iteration)
    reason: StopReason = "tolerance" if position.has_settled(tolerance) else "iterations"
    split = solver.split(problem, state) if isinstance(solver, SplittingSolver) else None
    parameters = solver.parameters(problem, state)
    return Solution(state.x, state.iteration, reason, position.history, parameters, split)


def _start(solver: Solver[S], problem: Problem) -> Position[S]:
    state = solver.start(problem)
    return Position(state, state.x)


def _recorded(position: Position[S], epoch: int, seconds: float) -> Position[S]:
    """Check a new state, and add a line to the history if it ends an epoch."""
    state, epoch_start, history = position
    size = arrays.norm(state.x)
    if not math.isfinite(size):
        raise diverged(state.iteration)
    if state.iteration % epoch:
        return position
    moved = arrays.distance(state.x, epoch_start)
    change = moved / max(size, moved) if moved else 0.0
    return Position(state, state.x, (*history, Epoch(state.iteration, seconds, change)))


def diverged(iteration: int) -> DivergedError:
    """Return the error for a run whose volume has blown up."""
    return DivergedError(
        f"The solver had diverged by iteration {iteration}, so no volume was written. "
        "Try a smaller --gamma or --step, or a larger --minibatch."
    )
