"""The one loop that drives every solver."""

import math
import time
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch import Tensor

from distrecon.cpu import arrays
from distrecon.errors import RunError
from distrecon.feedback import Progress, silent
from distrecon.solvers.protocols import Problem, S, Solver, Split, SplittingSolver

StopReason = Literal["tolerance", "iterations", "no_signal"]


class Epoch(NamedTuple):
    """One line of a run's history."""

    iteration: int
    seconds: float
    change: float
    """‖x − x at the start of the epoch‖ / ‖x‖, and at most 1."""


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
) -> Solution:
    """Step until an epoch changes the volume by less than `tolerance`, or `iterations` times."""
    if problem.curvature == 0:
        return Solution(problem.initial, 0, "no_signal", ())
    started = time.perf_counter()
    state = solver.start(problem)
    epoch_start = state.x
    history: list[Epoch] = []
    reason: StopReason = "iterations"
    progress("Reconstructing", 0, iterations)
    while state.iteration < iterations and reason == "iterations":
        state = solver.step(problem, state)
        size = arrays.norm(state.x)
        if not math.isfinite(size):
            raise diverged(state.iteration)
        if state.iteration % problem.schedule.epoch == 0:
            moved = arrays.distance(state.x, epoch_start)
            change = moved / max(size, moved) if moved else 0.0
            history.append(Epoch(state.iteration, time.perf_counter() - started, change))
            epoch_start = state.x
            if change < tolerance:
                reason = "tolerance"
        progress("Reconstructing", state.iteration, iterations)
    progress("Reconstructing", state.iteration, state.iteration)
    split = solver.split(problem, state) if isinstance(solver, SplittingSolver) else None
    parameters = solver.parameters(problem, state)
    return Solution(state.x, state.iteration, reason, tuple(history), parameters, split)


def diverged(iteration: int) -> RunError:
    """Return the error for a run whose volume has blown up."""
    return RunError(
        f"The solver had diverged by iteration {iteration}, so no volume was written. "
        "Try a smaller --gamma or --step, or a larger --minibatch."
    )
