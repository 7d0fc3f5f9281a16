"""Solve every region of a plan, from its checkpoint if it has one, and join the results."""

import contextlib
import functools
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch

from distrecon.engines.callbacks import Watcher
from distrecon.engines.checkpointer import SAMPLE, VOLUME, Checkpointer
from distrecon.engines.interrupts import Stop
from distrecon.engines.launch import open_region_pool, open_solver_host
from distrecon.engines.protocols import RegionTask
from distrecon.engines.recovery import with_recovery
from distrecon.errors import DivergedError
from distrecon.feedback import Notes, Progress
from distrecon.io import checkpoints, stores
from distrecon.io.checkpoints import Checkpoint, CheckpointStore, SavedArray
from distrecon.io.outputs.work_folder import WorkFolder
from distrecon.io.streaming import Map, in_threads
from distrecon.io.volume import FittedFrame, Planes
from distrecon.pipeline.check_solution.region import RegionSummary, accept_solution, check_solution
from distrecon.pipeline.check_solution.samples import sample_titles
from distrecon.pipeline.problem import build_problem, open_surveyed, problem_of, run_solver
from distrecon.planning.disk import checkpoint_seconds
from distrecon.planning.plan import Plan
from distrecon.solvers.default_parameters import Moments, Survey


def solve_regions(
    plan: Plan,
    identity: dict[str, Any],
    work: WorkFolder,
    notes: Notes,
    progress: Progress,
    workers: contextlib.ExitStack,
    watcher: Watcher | None,
) -> tuple[Map, int]:
    """Leave each region's result in its checkpoint.

    It returns a way to share out the work on the result, and how often workers were lost. The
    shards' workers stay for that, until `workers` is closed.
    """
    surveys: list[_StoredSurvey] = []

    def attempt(plan: Plan) -> Map:
        with work.attempt(len(plan.regions)) as region_stores:
            return solve_into(plan, region_stores)

    def solve_into(plan: Plan, region_stores: Sequence[CheckpointStore]) -> Map:
        if len(region_stores) == 1:
            with contextlib.ExitStack() as started:
                host = started.enter_context(open_solver_host(plan))
                host.run(
                    functools.partial(_solve_region, region_stores[0], identity, None, watcher),
                    progress,
                )
                workers.enter_context(started.pop_all())
                return host.map
        with open_region_pool(plan, progress) as run:
            if plan.has_exact_regions:
                run("Reconstructing regions", _direct_tasks(plan, region_stores, identity))
                return in_threads
            if not surveys:  # a later attempt does not repeat them
                tasks = {
                    n: functools.partial(_survey_region, store, work.scratch)
                    for n, store in enumerate(region_stores)
                }
                surveys.extend(run("Measuring the data's scale", tasks))
            # All regions get the same scales, so that the prior has one weight everywhere.
            moments, unsolved = Moments.of_regions([each.moments for each in surveys]), {}
            for number, (store, own) in enumerate(zip(region_stores, surveys, strict=True)):
                if (saved := store.saved()) and saved.checksum != moments.checksum:
                    raise store.other_data()
                if not (saved and saved.finished):
                    known = own._replace(moments=moments)
                    unsolved[number] = functools.partial(
                        _solve_region, store, identity, known, watcher
                    )
            run("Reconstructing regions", unsolved)
        return in_threads

    def iterations_saved() -> int:
        in_use = checkpoints.stores_in_use(work.location)
        return sum(saved.iteration for store in in_use if (saved := store.saved()))

    try:
        return with_recovery(attempt, plan, notes, iterations_saved)
    except DivergedError:
        work.discard_checkpoint()
        raise


def join_regions(
    plan: Plan, work: str, frame_names: Sequence[str]
) -> tuple[Planes, list[RegionSummary], list[FittedFrame]]:
    """Return the volume as it lies in the checkpoint, each region's summary, and some samples."""
    region_stores = [checkpoints.store_of(work, number) for number in range(len(plan.regions))]
    results = [(store, cast(Checkpoint, store.saved())) for store in region_stores]
    volume = plan.layout.join([(store, saved.arrays[VOLUME]) for store, saved in results])
    summaries = [RegionSummary.checked(saved.facts, store.location) for store, saved in results]
    store, saved = results[middle := len(results) // 2]
    arrays = (store.read(file) for name, file in saved.arrays.items() if name.startswith(SAMPLE))
    titles = sample_titles(plan, middle, frame_names)
    if summaries[middle].misfit is None:  # release 0.1 chose other samples
        titles = ["Frames and their misfit"] * len(saved.arrays)
    return volume, summaries, list(map(FittedFrame, titles, arrays))


def _direct_tasks(
    plan: Plan, region_stores: Sequence[CheckpointStore], identity: dict[str, Any]
) -> dict[int, RegionTask]:
    """Return a task for each direct solution that is not finished. A sample of them is checked."""
    checked = plan.layout.checked
    return {
        number: functools.partial(_invert_region, store, identity, number in checked)
        for number, store in enumerate(region_stores)
        if not ((saved := store.saved()) and saved.finished)
    }


def _invert_region(
    store: CheckpointStore,
    identity: dict[str, Any],
    is_checked: bool,
    plan: Plan,
    stop: Stop,
    progress: Progress,
) -> None:
    with open_surveyed(plan, progress) as (engine, found):
        problem = (build_problem if is_checked else problem_of)(engine, plan, found)
        solution = run_solver(engine, plan, problem, progress)
        conclude = check_solution if is_checked else accept_solution
        volume, summary, samples = conclude(engine, plan, problem, solution, progress)
    checkpointer = Checkpointer(store, identity, plan, stop)
    checkpointer.finish(summary.iterations, volume, samples, summary.model_dump(mode="json"))


class _StoredSurvey(NamedTuple):
    """A region's survey, whose direct solution waits on disk until the region's turn comes."""

    moments: Moments
    store: CheckpointStore
    direct_solution: SavedArray | None

    def read(self, device: torch.device) -> Survey:
        if self.direct_solution is None:
            return Survey(self.moments)
        values = torch.from_numpy(self.store.read(self.direct_solution))
        return Survey(self.moments, direct_solution=values.to(device))

    def discard(self) -> None:
        for file in self.direct_solution.parts if self.direct_solution else ():
            stores.remove(f"{self.store.location}/{file.name}")


def _survey_region(
    store: CheckpointStore, scratch: str, plan: Plan, _: Stop, progress: Progress
) -> _StoredSurvey:
    waiting, file = CheckpointStore(f"{scratch}/surveys"), None
    with open_surveyed(plan.for_scales, progress) as (_engine, found):
        if found.direct_solution is not None and not ((saved := store.saved()) and saved.finished):
            file = waiting.write(secrets.token_hex(8), found.direct_solution.cpu().numpy())
        return _StoredSurvey(found.moments, waiting, file)


def _solve_region(
    store: CheckpointStore,
    identity: dict[str, Any],
    known: _StoredSurvey | None,
    watcher: Watcher | None,
    plan: Plan,
    stop: Stop,
    progress: Progress,
) -> None:
    checkpointer = Checkpointer(store, identity, plan, stop)
    with open_surveyed(plan, progress, known and known.read(plan.device), checkpointer) as (
        engine,
        found,
    ):
        checkpointer.check_data(found.moments.checksum)
        if checkpointer.is_finished:
            return
        with stop.on_signals(checkpoint_seconds(plan)):
            problem = checkpointer.settled(build_problem(engine, plan, found))
            solution = run_solver(engine, plan, problem, progress, checkpointer, watcher)
            volume, summary, samples = check_solution(engine, plan, problem, solution, progress)
            del problem, solution
            checkpointer.finish(
                summary.iterations, volume, samples, summary.model_dump(mode="json")
            )
    if known:
        known.discard()
