"""The two things that are done with a region, and who does them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

from distrecon.engines import open_engine
from distrecon.engines.checkpointer import Bookmark, Checkpointer
from distrecon.engines.interrupts import Stop
from distrecon.engines.job import Engine
from distrecon.engines.plan import Plan
from distrecon.engines.run import look, pose, run, solve_posed
from distrecon.feedback import Progress, renamed
from distrecon.solvers.scales import Moments, Survey

Result = TypeVar("Result")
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
        seen = plan.start and self._begin(plan, not checkpointer.has_begun, progress)
        with open_engine(plan.recalling(checkpointer.recall)) as engine:
            seen = seen or self._survey(engine, plan, progress)
            checkpointer.bind(seen.moments.checksum)
            if not checkpointer.is_finished:
                with stop.on_signals():
                    checkpointer.finish(*run(engine, plan, seen, progress, checkpointer))

    def _begin(self, plan: Plan, afresh: bool, progress: Progress) -> Survey:
        """Survey the frames with the linear model, and solve that for a start."""
        linear = plan.linear
        with open_engine(linear) as engine:
            seen = self._survey(engine, linear, progress)
            if not (afresh and plan.settings.warm_start):
                return Survey(seen.moments)
            told = renamed(progress, "Solving the linear model")
            start = solve_posed(engine, pose(engine, linear, seen), linear, told).x
            return Survey(seen.moments, start=start.clone())  # it may lie in Ray's store

    def _survey(self, engine: Engine, plan: Plan, progress: Progress) -> Survey:
        if self.whole is None:
            return look(engine, plan, progress)
        if plan.job.model.inverse(plan.frames_of(plan.fitted)) is None:
            return Survey(self.whole)
        return look(engine, plan, progress)._replace(moments=self.whole)


class Crew(Protocol):
    """Those who work on whole regions."""

    def __call__(self, stage: str, tasks: Mapping[int, Task[Result]]) -> list[Result]:
        """Do the task of each region with these numbers, and return the results in their order."""


@dataclass(frozen=True)
class LocalCrew:
    """A `Crew` of this process alone."""

    plan: Plan
    progress: Progress

    def __call__(self, stage: str, tasks: Mapping[int, Task[Result]]) -> list[Result]:
        results: list[Result] = []
        total = len(self.plan.jobs)

        def report(*_: object) -> None:
            self.progress(stage, total - len(tasks) + len(results), total)

        for number, task in tasks.items():
            results.append(task(self.plan.of_region(number), Stop(), report))
        report()
        return results
