"""The one loop that drives every solver."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, NamedTuple

from torch import Tensor

from distrecon.errors import DivergedError, InputError
from distrecon.feedback import Progress, silent
from distrecon.numerics import arrays
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import S, Solver, State, Stopping
from distrecon.solvers.states import check_state

StopReason = Literal["tolerance", "iterations", "no_signal", "callback"]

_FULL_HISTORY = 1000  # epochs; after these, the history keeps one for each thousandth of the run


class Epoch(NamedTuple):
    """The entry that one epoch adds to a run's history."""

    iteration: int
    seconds: float
    change: float
    """The relative change ‖x − x at the start of the epoch‖ / ‖x‖, capped at 1. For a solver that
    stops `by_voxel`, it is the largest change of a voxel."""


class Position(NamedTuple, Generic[S]):
    """All that the loop needs to resume: the state, x at the epoch's start, and the history."""

    state: S
    epoch_start: Tensor
    history: tuple[Epoch, ...] = ()

    def has_converged(
        self, problem: Problem, stopping: Stopping, tolerance: float, enough_fall: float
    ) -> bool:
        """Return whether the last epoch changed the volume by less than `tolerance`.

        A solver that starts from rest has not converged while its changes still grow.
        """
        if not self.history:
            return False
        *_, before, last = 0.0, *(line.change for line in self.history[-2:])
        first = self.history[0].change
        if last >= max(tolerance, first / enough_fall) or stopping.least_fall * last > first:
            return False
        if stopping.starts_from_rest and last > before:
            return False
        return not stopping.is_provisional(problem, self.state)


@dataclass(frozen=True)
class Solution:
    """The volume at which a solver stopped, with the reason and the history of the run."""

    x: Tensor
    iterations: int
    stop_reason: StopReason
    history: tuple[Epoch, ...]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    state: State | None = None
    """The solver's last state. None if the frames were blank, so that it never started."""


def solve(
    solver: Solver[S],
    problem: Problem,
    iterations: int,
    tolerance: float,
    progress: Progress = silent,
    resume: Callable[[], Position[S] | None] = lambda: None,
    on_step: Callable[[Position[S]], None] = lambda _: None,
    wants_to_stop: Callable[[State], bool] = lambda _: False,
    enough_fall: float = math.inf,
) -> Solution:
    """Step until an epoch changes the volume by less than `tolerance`, or `iterations` times.

    It also stops once that change is `enough_fall` times smaller than the first one was.
    `resume` may give a position to start from. `on_step` sees each new one, and may raise.
    """
    if problem.scales.curvature == 0:
        return Solution(problem.zero, 0, "no_signal", ())
    started = time.perf_counter()
    stopping = solver.traits.stopping
    measure = _largest_change if stopping.by_voxel else _relative_change
    position = resume() or _start(solver, problem)
    started -= position.history[-1].seconds if position.history else 0
    progress("Reconstructing", position.state.iteration, iterations)
    reason: StopReason = "tolerance"
    while not position.has_converged(problem, stopping, tolerance, enough_fall):
        if position.state.iteration >= iterations:
            reason = "iterations"
            break
        position = position._replace(state=_step(solver, problem, position.state))
        if (change := measure(problem, position)) is not None:
            position = _recorded(position, change, time.perf_counter() - started)
        on_step(position)
        progress("Reconstructing", position.state.iteration, iterations)
        if wants_to_stop(position.state):
            reason = "callback"
            break
    state = position.state
    progress("Reconstructing", state.iteration, state.iteration)
    parameters = {
        name: value.tolist() if hasattr(value, "tolist") else value  # a tensor, or NumPy's number
        for name, value in solver.parameters(problem, state).items()
    }
    return Solution(state.x, state.iteration, reason, position.history, parameters, state)


def _start(solver: Solver[S], problem: Problem) -> Position[S]:
    check_state(state := solver.start(problem), problem.initial.shape, 0)
    return Position(state, state.x)


def _step(solver: Solver[S], problem: Problem, state: S) -> S:
    writes = state.x._version
    check_state(following := solver.step(problem, state), state.x.shape, state.iteration + 1)
    if following.x is state.x and state.x._version != writes:  # it would seem to have converged
        raise InputError("The solver has changed its state's x in place. Return a new tensor.")
    return following


def _relative_change(problem: Problem, position: Position[S]) -> float | None:
    """Check a new state, and return the change over the epoch that it ends, if any."""
    state, ends_epoch = position.state, not position.state.iteration % problem.schedule.epoch
    moves = [arrays.add(state.x, position.epoch_start, alpha=-1)] if ends_epoch else []
    size, *distances = problem.reduce.norms([state.x, *moves])
    if not math.isfinite(size):
        raise diverged(state.iteration)
    if not ends_epoch:
        return None
    (moved,) = distances
    return moved / max(size, moved) if moved else 0.0


def _largest_change(problem: Problem, position: Position[Any]) -> float:
    if not math.isfinite(change := position.state.largest_change):
        raise diverged(position.state.iteration)
    return float(change)


def _recorded(position: Position[S], change: float, seconds: float) -> Position[S]:
    """Start a new epoch, and add the finished one to the history, which is thinned when long."""
    state, _, history = position
    if len(history) > _FULL_HISTORY:
        earlier, latest = (line.iteration for line in history[-2:])
        history = history[:-1] if (latest - earlier) * _FULL_HISTORY < earlier else history
    return Position(state, state.x, (*history, Epoch(state.iteration, seconds, change)))


def diverged(iteration: int) -> DivergedError:
    """Return the error for a run whose volume has blown up."""
    return DivergedError(
        f"The solver had diverged by iteration {iteration}, so no volume was written. "
        "Try a smaller --gamma or --step, or a larger --minibatch. Check any denoiser or solver "
        "of your own."
    )
