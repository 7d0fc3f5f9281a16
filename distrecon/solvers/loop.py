"""The one loop that drives every solver."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, NamedTuple

from torch import Tensor

from distrecon.errors import DivergedError
from distrecon.feedback import Progress, silent
from distrecon.numerics import arrays
from distrecon.solvers.protocols import Problem, S, Solver, Split, SplittingSolver, State, Traits

StopReason = Literal["tolerance", "iterations", "no_signal"]

_EVERY_LINE = 1000  # epochs; after these, the history keeps one for each thousandth of the run


class Epoch(NamedTuple):
    """One line of a run's history."""

    iteration: int
    seconds: float
    change: float
    """‖x − x at the start of the epoch‖ / ‖x‖, and at most 1; or the largest change of a voxel."""


class Position(NamedTuple, Generic[S]):
    """All that the loop needs to go on."""

    state: S
    epoch_start: Tensor
    history: tuple[Epoch, ...] = ()

    def has_settled(self, tolerance: float, traits: Traits) -> bool:
        """Return whether the last epoch changed the volume by less than this.

        A solver that starts from rest has not settled while it gathers speed, and none has while
        its state says that it `is_provisional`.
        """
        *_, before, last = 0.0, 0.0, *(line.change for line in self.history[-2:])
        is_early = not self.history or self.state.iteration < traits.least_iterations
        if last >= tolerance or is_early or (traits.starts_from_rest and last > before):
            return False
        return not getattr(self.state, "is_provisional", False)


@dataclass(frozen=True)
class Solution:
    """Where a solver ended, and how it got there."""

    x: Tensor
    iterations: int
    stop_reason: StopReason
    history: tuple[Epoch, ...]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    split: Split | None = None
    state: State | None = None
    """The last one, from which a solve with another weight may go on."""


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
    traits = solver.traits
    measure = _largest_change if traits.stops_by_pixel else _relative_change
    position = resume() or _start(solver, problem)
    started -= position.history[-1].seconds if position.history else 0
    progress("Reconstructing", position.state.iteration, iterations)
    while position.state.iteration < iterations and not position.has_settled(tolerance, traits):
        position = position._replace(state=solver.step(problem, position.state))
        if (change := measure(position, problem.schedule.epoch)) is not None:
            position = _recorded(position, change, time.perf_counter() - started)
        keep(position)
        progress("Reconstructing", position.state.iteration, iterations)
    state = position.state
    progress("Reconstructing", state.iteration, state.iteration)
    reason: StopReason = "tolerance" if position.has_settled(tolerance, traits) else "iterations"
    split = solver.split(problem, state) if isinstance(solver, SplittingSolver) else None
    parameters = solver.parameters(problem, state)
    return Solution(state.x, state.iteration, reason, position.history, parameters, split, state)


def _start(solver: Solver[S], problem: Problem) -> Position[S]:
    state = solver.start(problem)
    return Position(state, state.x)


def _relative_change(position: Position[S], epoch: int) -> float | None:
    """Check a new state, and return the change over the epoch that it ends, if any."""
    state, size = position.state, arrays.norm(position.state.x)
    if not math.isfinite(size):
        raise diverged(state.iteration)
    if state.iteration % epoch:
        return None
    moved = arrays.distance(state.x, position.epoch_start)
    return moved / max(size, moved) if moved else 0.0


def _largest_change(position: Position[Any], epoch: int) -> float:
    if not math.isfinite(change := position.state.largest_change):
        raise diverged(position.state.iteration)
    return float(change)


def _recorded(position: Position[S], change: float, seconds: float) -> Position[S]:
    state, _, history = position
    if len(history) > _EVERY_LINE:
        earlier, latest = (line.iteration for line in history[-2:])
        history = history[:-1] if (latest - earlier) * _EVERY_LINE < earlier else history
    return Position(state, state.x, (*history, Epoch(state.iteration, seconds, change)))


def diverged(iteration: int) -> DivergedError:
    """Return the error for a run whose volume has blown up."""
    return DivergedError(
        f"The solver had diverged by iteration {iteration}, so no volume was written. "
        "Try a smaller --gamma or --step, or a larger --minibatch."
    )
