"""One reconstruction, from the user's input to the published volume."""

import contextlib
from dataclasses import replace
from typing import Any

import torch

from distrecon.engines.callbacks import Watcher
from distrecon.engines.launch import open_machines, private_ray
from distrecon.feedback import Notes, Progress, logger
from distrecon.io import checkpoints, stores
from distrecon.io.frame_set import FrameSet
from distrecon.io.inputs import recording
from distrecon.io.outputs.work_folder import WorkFolder
from distrecon.io.stores import software
from distrecon.modalities.sources import Source, name_of, open_source
from distrecon.numerics import arrays
from distrecon.pipeline.calibrate import FOUND, find_calibration
from distrecon.pipeline.check_frames import check_planned
from distrecon.pipeline.check_solution.doubts import judge
from distrecon.pipeline.choose_weight.search import SEARCH, choose_weight
from distrecon.pipeline.choose_weight.trial_plan import with_trials
from distrecon.pipeline.destinations import Destination
from distrecon.pipeline.profiling import Profiler
from distrecon.pipeline.resume import (
    STREAMED,
    check_resume,
    identify,
    is_of_first_release,
    saved_identity,
    take_up,
    with_saved_choices,
    with_saved_factors,
)
from distrecon.pipeline.solve import join_regions, solve_regions
from distrecon.pipeline.summary import summarise_frames, summarise_solve
from distrecon.planning.calibration import calibrated, given_calibration
from distrecon.planning.disk import can_stream, disk_bytes
from distrecon.planning.given_start import GivenStart
from distrecon.planning.partition import select_frames
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources, computing
from distrecon.results import Reconstruction
from distrecon.settings.runs import Settings

STARTING = "Starting"
"""The stage that begins once all that can be checked beforehand has passed."""


@computing()
def run_reconstruction(
    source: Source,
    settings: Settings,
    destination: Destination,
    resume: bool,
    progress: Progress,
    watcher: Watcher | None,
) -> Reconstruction:
    """Plan, import the frames, choose the weight, solve, check, and write the volume."""
    name, notes, facts = name_of(source), Notes(), dict[str, Any]()
    with Profiler() as profiler, contextlib.ExitStack() as writing:
        progress = profiler.watching(progress)
        with recording() as inputs:
            scan = open_source(source, notes)
            start = None if settings.initial is None else GivenStart.open(settings.initial)
            calibration = given_calibration(settings.calibration, scan.geometry)
        settings = settings.without_arrays()
        frames, numbers = select_frames(scan, settings)
        work = writing.enter_context(destination.writing(inputs))
        if resume:
            settings = with_saved_choices(settings, frames.geometry.modality, work.location)
            frames = frames.as_first_released() if is_of_first_release(work.location) else frames

        machines = writing.enter_context(contextlib.ExitStack())
        resources = machines.enter_context(
            open_machines(settings, notes, frames.shared_files, work.scratch)
        )

        # Plan, and refuse all that can be seen to fail before the long work starts.
        plan = _plan(frames, settings, resources, work, resume)
        if start:
            start.check(plan, frames.is_imported)
        if resume:
            check_resume(plan, identify(plan, frames), work.location)
        frames = frames.narrowed(plan.layout.whole[0], plan.options)
        saved = saved_identity(work.location) if resume else {}
        is_streamed = bool(saved.get(STREAMED)) if saved else can_stream(frames, plan, notes)
        needed = disk_bytes(frames, plan, is_streamed) - checkpoints.size(work.location)
        stores.need_space(work.scratch, needed)
        destination.check(plan)
        logger.info(f"Computing in {plan.resources.describe()}.")
        progress(STARTING, 0, None)

        # Import raw frames. Their pixels decide which are usable, and so change the plan.
        if is_streamed and not frames.is_imported:
            dataset = frames.streamed(name, notes, progress)
        else:
            dataset = frames.imported(f"{work.scratch}/frames.zarr", name, notes, progress)
        is_repaired = dataset is not frames and bool(notes or notes.doubts)
        if dataset is not frames:
            plan = _plan(dataset, settings, resources, work, resume)
        notes.add(*plan.notes)
        facts["calibration"] = check_planned(dataset, plan, numbers, notes, progress)
        if saved:
            calibration = saved.get(FOUND, {})
        else:
            calibration = find_calibration(dataset, plan, calibration, numbers, notes, progress)
        identity = identify(plan, dataset) | ({STREAMED: True} if is_streamed else {})
        if calibration:
            identity[FOUND] = calibration
            facts["calibration"] |= calibration
            found = dataset.with_geometry(calibrated(dataset.geometry, calibration))
            plan = _plan(found, settings, resources, work, resume)
        if start:
            start.check(plan, is_final=True)
            plan = start.stored(plan, checkpoints.CheckpointStore(f"{work.scratch}/initial"))
        if resume:
            plan, iteration = take_up(plan, identity, work, is_repaired, notes)
            facts |= {} if iteration is None else {"resumed_from": iteration}
        else:
            work.discard_checkpoint()

        # Choose the weight. Then solve each region, and check it against its frames.
        if plan.resources.workers:
            progress("Starting the workers", 0, None)
        machines.enter_context(private_ray(plan))
        if search := choose_weight(plan, work.location, notes, progress):
            identity[SEARCH] = facts[SEARCH] = search.model_dump(mode="json")
            plan = plan.with_strength(search.strength)
        map_slices, facts["recoveries"] = solve_regions(
            plan, identity, work, notes, progress, machines, watcher
        )
        if not destination.is_written_by_shards(plan):
            machines.close()

        # Write the volume, with all that is known of how it was made.
        progress("Writing the volume", 0, None)
        arrays.return_freed_memory()
        names = [record.name for record in dataset.records]
        volume, regions, samples = join_regions(plan, work.location, names)
        facts = summarise_solve(plan, regions, notes) | facts
        facts |= summarise_frames(dataset, plan, numbers) | {"frames": scan.shape[0]}
        facts |= judge(plan, regions, numbers, scan.shape[0], notes)
        summary = {"input": name, "shape": list(plan.shape), **facts, **notes.as_json()}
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
) -> Plan:
    """Return the plan, or refuse a run that cannot fit."""
    plan = with_trials(
        frames, make_plan(frames, settings, resources, work.scratch), frames.is_imported
    )
    return with_saved_factors(plan, work.location) if resume else plan
