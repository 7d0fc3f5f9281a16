"""Take a scan's plan to its volume: every region, through checkpoints and the loss of workers."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

from distrecon.data import checkpoints
from distrecon.data.checkpoints import Saved
from distrecon.data.volume import Planes
from distrecon.engines import ray_for
from distrecon.engines.checkpointer import VOLUME, Bookmark
from distrecon.engines.findings import Findings, facts_of
from distrecon.engines.interrupts import Stop
from distrecon.engines.plan import Plan
from distrecon.engines.recovery import with_recovery
from distrecon.engines.resuming import other_data
from distrecon.engines.tasks import Crew, LocalCrew, Solve, measure
from distrecon.errors import DivergedError
from distrecon.feedback import Notes, Progress
from distrecon.solvers.scales import Moments


def conduct(
    plan: Plan, work: str, run: dict[str, Any], every: int | None, notes: Notes, progress: Progress
) -> tuple[Planes, dict[str, Any]]:
    """Solve all that the checkpoint in `work` has not. Returns the volume and the run's facts.

    `run` and `every` are the `Bookmark`'s. The volume lies in the checkpoint.
    """
    shelves = [checkpoints.shelf(work, number) for number in range(len(plan.jobs))]
    bookmarks = [Bookmark(shelf, run, every) for shelf in shelves]

    def saved() -> list[Saved]:
        return [each for shelf in shelves if (each := shelf.saved())]

    attempt: Callable[[], None] = _Regional(plan, bookmarks, progress)
    if len(bookmarks) == 1:
        attempt = functools.partial(Solve(bookmarks[0]), plan, Stop(), progress)
    try:
        with ray_for(plan):
            _, losses = with_recovery(attempt, notes, lambda: sum(s.iteration for s in saved()))
    except DivergedError:
        checkpoints.discard(work)
        raise
    results = list(zip(shelves, saved(), strict=True))
    findings = [Findings.checked(result.facts, shelf.location) for shelf, result in results]
    volume = plan.regions.join([(shelf, result.arrays[VOLUME]) for shelf, result in results])
    return volume, {**facts_of(plan, findings, notes), "recoveries": losses}


class _Regional:
    """An attempt at all regions. A later one does not repeat the survey."""

    def __init__(self, plan: Plan, bookmarks: Sequence[Bookmark], progress: Progress) -> None:
        self._plan, self._bookmarks, self._progress = plan, bookmarks, progress
        self._whole: Moments | None = None

    def __call__(self) -> None:
        with _open_crew(self._plan, self._progress) as crew:
            if self._whole is None:
                tasks = dict.fromkeys(range(len(self._bookmarks)), measure)
                self._whole = Moments.of_all(crew("Measuring the data's scale", tasks))
            unfinished = {}
            for number, bookmark in enumerate(self._bookmarks):
                saved = bookmark.shelf.saved()
                if saved and saved.checksum != self._whole.checksum:
                    raise other_data(bookmark.shelf)
                if not (saved and saved.finished):
                    unfinished[number] = Solve(bookmark, self._whole)
            crew("Reconstructing regions", unfinished)


def _open_crew(plan: Plan, progress: Progress) -> contextlib.AbstractContextManager[Crew]:
    if not plan.site.workers:
        return contextlib.nullcontext(LocalCrew(plan, progress))
    from distrecon.engines.on_ray.crew import ray_crew

    return ray_crew(plan, progress)
