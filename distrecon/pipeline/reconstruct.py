"""One reconstruction, from the user's input to the published volume."""

import contextlib
from dataclasses import replace
from typing import Any

import torch

from distrecon.engines.launch import open_machines, private_ray
from distrecon.feedback import Notes, Progress, logger
from distrecon.io import checkpoints, stores
from distrecon.io.frame_set import FrameSet
from distrecon.io.inputs import recording
from distrecon.io.outputs.work_folder import WorkFolder
from distrecon.io.stores import software
from distrecon.modalities.sources import Source, name_of, open_source
from distrecon.numerics import arrays
from distrecon.pipeline.choose_weight.search import SEARCH, choose_weight
from distrecon.pipeline.choose_weight.trial_plan import with_trials
from distrecon.pipeline.destinations import Destination
from distrecon.pipeline.profiling import Profiler
from distrecon.pipeline.resume import check_resume, identify, with_saved_choices, with_saved_factors
from distrecon.pipeline.solve import join_regions, solve_regions
from distrecon.pipeline.summary import summarise_frames, summarise_solve
from distrecon.planning.disk import disk_bytes
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources, own_cores
from distrecon.results import Reconstruction
from distrecon.settings.runs import Settings

STARTING = "Starting"
"""The stage that begins once all that can be checked beforehand has passed."""


@own_cores()
def run_reconstruction(
    source: Source, settings: Settings, destination: Destination, resume: bool, progress: Progress
) -> Reconstruction:
    """Plan, import the frames, choose the weight, solve, check, and write the volume."""
    name, notes, facts = name_of(source), Notes(), dict[str, Any]()
    with Profiler() as profiler, contextlib.ExitStack() as writing:
        progress = profiler.watching(progress)
        with recording() as inputs:
            frames = open_source(source, notes)
        work = writing.enter_context(destination.writing(inputs))
        settings = with_saved_choices(settings, work.location) if resume else settings

        machines = writing.enter_context(contextlib.ExitStack())
        resources = machines.enter_context(
            open_machines(settings, notes, frames.shared_files, work.scratch)
        )

        # Plan, and refuse all that can be seen to fail before the long work starts.
        plan, identity, iteration = _plan(frames, settings, resources, work, resume)
        frames = frames.narrowed(plan.layout.whole[0], plan.options)
        stores.need_space(work.scratch, disk_bytes(frames, plan) - checkpoints.size(work.location))
        destination.check(plan)
        logger.info(f"Computing in {plan.resources.describe()}.")
        progress(STARTING, 0, None)

        # Import raw frames. Their pixels decide which are usable, and so change the plan.
        dataset = frames.imported(f"{work.scratch}/frames.zarr", name, notes, progress)
        if dataset is not frames:
            plan, identity, iteration = _plan(dataset, settings, resources, work, resume)
        notes.add(*plan.notes)
        if not resume:
            work.discard_checkpoint()
        elif iteration is None:
            notes.add("There is no checkpoint to resume, so this starts from the beginning.")
        else:
            facts["resumed_from"] = iteration

        # Choose the weight. Then solve each region, and check it against its frames.
        if plan.resources.workers:
            progress("Starting the workers", 0, None)
        machines.enter_context(private_ray(plan))
        if search := choose_weight(plan, work.location, notes, progress):
            identity[SEARCH] = facts[SEARCH] = search.model_dump(mode="json")
            plan = plan.with_strength(search.strength)
        map_slices, facts["recoveries"] = solve_regions(
            plan, identity, work, notes, progress, machines
        )
        if not destination.is_written_by_shards(plan):
            machines.close()

        # Write the volume, with all that is known of how it was made.
        progress("Writing the volume", 0, None)
        arrays.return_freed_memory()
        names = [record.name for record in dataset.records]
        volume, regions, samples = join_regions(plan, work.location, names)
        facts = summarise_solve(plan, regions, notes) | facts | summarise_frames(dataset, plan)
        summary = {"input": name, "shape": list(plan.shape), **facts, "notes": list(notes)}
        summary |= {"threads": torch.get_num_threads(), "software": software(), **profiler.costs()}
        result = destination.write(volume, plan.model.grid, summary, samples, map_slices)
        writing.close()
        return replace(result, summary=result.summary | destination.places() | profiler.costs())


def _plan(
    frames: FrameSet,
    settings: Settings,
    resources: ClusterResources,
    work: WorkFolder,
    resume: bool,
) -> tuple[Plan, dict[str, Any], int | None]:
    """Return the plan, all that shapes its result, and the iteration that it resumes from, if any.

    It refuses a run that cannot fit, and the checkpoint of another run.
    """
    plan = with_trials(
        frames, make_plan(frames, settings, resources, work.scratch), frames.is_imported
    )
    plan = with_saved_factors(plan, work.location) if resume else plan
    identity = identify(plan, frames)
    return plan, identity, check_resume(identity, work.location) if resume else None
