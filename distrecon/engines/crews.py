"""Who works on whole regions: this process, or Ray's actors."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

from distrecon.engines.interrupts import Stop
from distrecon.engines.tasks import Task
from distrecon.feedback import Progress
from distrecon.planning.plan import Plan

Result = TypeVar("Result")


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


def open_crew(plan: Plan, progress: Progress) -> contextlib.AbstractContextManager[Crew]:
    """Start those who do a plan's jobs. Workers need a running Ray."""
    if not plan.site.workers:
        return contextlib.nullcontext(LocalCrew(plan, progress))
    from distrecon.engines.on_ray.region_pool import ray_crew

    return ray_crew(plan, progress)
