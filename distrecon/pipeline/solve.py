"""Take a scan's plan to its volume: every region, through checkpoints and the loss of workers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from distrecon.engines import ray_for
from distrecon.engines.checkpointer import SAMPLE, VOLUME, Bookmark
from distrecon.engines.crews import open_crew
from distrecon.engines.interrupts import Stop
from distrecon.engines.recovery import with_recovery
from distrecon.engines.tasks import Solve, measure
from distrecon.errors import DivergedError
from distrecon.feedback import Notes, Progress
from distrecon.io import checkpoints
from distrecon.io.checkpoints import Saved
from distrecon.io.dataset import Dataset
from distrecon.io.volume import Planes, Sample
from distrecon.pipeline.check import sample_titles
from distrecon.pipeline.region_result import Findings, facts_of
from distrecon.pipeline.resume import other_data
from distrecon.planning.plan import Plan
from distrecon.settings import Settings
from distrecon.solvers.default_parameters import Moments


class Conducted(NamedTuple):
    """A whole run's result."""

    volume: Planes
    """It lies in the checkpoint."""
    facts: dict[str, Any]
    samples: list[Sample]
    """Of the middle region."""


def conduct(
    plan: Plan, dataset: Dataset, work: str, run: dict[str, Any], notes: Notes, progress: Progress
) -> Conducted:
    """Solve all that the checkpoint in `work` has not. `run` is the `Bookmark`'s."""
    assert isinstance(plan.settings, Settings)
    every = plan.settings.checkpoint_every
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
    shelf, result = results[middle := len(results) // 2]
    titles = sample_titles(plan, middle, [frame.name for frame in dataset.contents.frames])
    files = [file for name, file in result.arrays.items() if name.startswith(SAMPLE)]
    samples = [Sample(title, shelf.read(file)) for title, file in zip(titles, files, strict=False)]
    return Conducted(volume, {**facts_of(plan, findings, notes), "recoveries": losses}, samples)


class _Regional:
    """An attempt at all regions. A later one does not repeat the survey."""

    def __init__(self, plan: Plan, bookmarks: Sequence[Bookmark], progress: Progress) -> None:
        self._plan, self._bookmarks, self._progress = plan, bookmarks, progress
        self._whole: Moments | None = None

    def __call__(self) -> None:
        with open_crew(self._plan, self._progress) as crew:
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
