"""What is done with a region."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

from distrecon.engines import open_engine
from distrecon.engines.checkpointer import Bookmark, Checkpointer
from distrecon.engines.interrupts import Stop
from distrecon.engines.protocols import Engine
from distrecon.feedback import Progress, renamed
from distrecon.pipeline.problem import look, pose, run, solve_posed
from distrecon.planning.plan import Plan
from distrecon.solvers.default_parameters import Moments, Survey

Result_co = TypeVar("Result_co", covariant=True)


class Task(Protocol[Result_co]):
    """Work on one region."""

    def __call__(self, plan: Plan, stop: Stop, progress: Progress, /) -> Result_co:
        """Do it. On a request to stop, it may raise `StoppedError`."""


def measure(plan: Plan, stop: Stop, progress: Progress) -> Moments:
    """Be the `Task` that surveys a region's frames."""
    with open_engine(plan.linear) as engine:
        return look(engine, plan.linear, progress).moments


@dataclass(frozen=True)
class Solve:
    """The `Task` that takes a region from its checkpoint, if any, to its result on its shelf."""

    bookmark: Bookmark
    whole: Moments | None = None
    """Those of all regions, so that the prior has one weight everywhere."""

    def __call__(self, plan: Plan, stop: Stop, progress: Progress, /) -> None:
        checkpointer = Checkpointer(self.bookmark, plan, stop)
        seen = plan.start and begin(plan, progress, self.whole, not checkpointer.has_begun)
        with open_engine(plan.recalling(checkpointer.recall)) as engine:
            seen = seen or _survey(engine, plan, self.whole, progress)
            checkpointer.bind(seen.moments.checksum)
            if not checkpointer.is_finished:
                with stop.on_signals():
                    checkpointer.finish(*run(engine, plan, seen, progress, checkpointer))


def begin(
    plan: Plan, progress: Progress, whole: Moments | None = None, afresh: bool = True
) -> Survey:
    """Survey a non-linear plan's frames with its linear model, and solve that for a start."""
    linear = plan.linear
    with open_engine(linear) as engine:
        seen = _survey(engine, linear, whole, progress)
        if not (afresh and plan.settings.warm_start):
            return Survey(seen.moments)
        told = renamed(progress, "Solving the linear model")
        start = solve_posed(engine, pose(engine, linear, seen), linear, told).x
        return Survey(seen.moments, start=start.clone())  # it may lie in Ray's store


def _survey(engine: Engine, plan: Plan, whole: Moments | None, progress: Progress) -> Survey:
    if whole is None:
        return look(engine, plan, progress)
    if plan.job.model.inverse(plan.frames_of(plan.fitted)) is None:
        return Survey(whole)
    return look(engine, plan, progress)._replace(moments=whole)
