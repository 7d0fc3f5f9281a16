"""One reconstruction, from the user's input to the published volume."""

import contextlib
from dataclasses import replace
from typing import Any

from distrecon.engines.start import open_machines, private_ray
from distrecon.feedback import Notes, Progress, SilentNotes
from distrecon.io import checkpoints, stores
from distrecon.io.frame_set import FrameSet
from distrecon.io.stores import software
from distrecon.modalities.sources import Source, name_of, open_source
from distrecon.pipeline.choose_weight.search import SEARCH, choose_weight
from distrecon.pipeline.choose_weight.trial_plan import plan_trials
from distrecon.pipeline.destinations import Destination
from distrecon.pipeline.profiling import Profiler
from distrecon.pipeline.resume import check_resume, identify, with_saved_regions
from distrecon.pipeline.solve import join_regions, solve_regions
from distrecon.pipeline.summary import summarise_frames, summarise_solve
from distrecon.planning.disk import disk_bytes
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.results import Reconstruction
from distrecon.settings.runs import Settings

STARTING = "Starting"
"""The stage that begins once all that can be checked beforehand has passed."""


def run_reconstruction(
    source: Source, settings: Settings, destination: Destination, resume: bool, progress: Progress
) -> Reconstruction:
    """Plan, import the frames, choose the weight, solve, check, and write the volume."""
    name, notes, facts = name_of(source), Notes(), dict[str, Any]()
    with Profiler() as profiler, contextlib.ExitStack() as writing:
        progress = profiler.watching(progress)
        frames = open_source(source, notes)
        work = writing.enter_context(destination.writing())
        settings = with_saved_regions(settings, work) if resume else settings

        with open_machines(settings, notes, frames.shared_files, work) as resources:
            # Plan, and refuse all that can be seen to fail before the long work starts.
            plan = make_plan(frames, settings, resources, work)
            frames = frames.narrowed(plan.layout.whole[0], plan.options)
            _check_feasible(frames, plan, work, resume)
            progress(STARTING, 0, None)

            # Import. Only raw frames can change the plan, by what their pixels show.
            dataset = frames.imported(f"{work}/frames.zarr", name, notes, progress)
            plan = plan if frames.is_imported else make_plan(dataset, settings, resources, work)
            notes.add(*plan.notes)
            identity = identify(plan, dataset)
            if not resume:
                checkpoints.discard(work)
            elif (iteration := check_resume(identity, work)) is not None:
                facts["resumed_from"] = iteration
            else:
                notes.add("There is no checkpoint to resume, so this starts from the beginning.")

            # Choose the weight. Then solve each region, and check it against its frames.
            with private_ray(plan):
                if search := choose_weight(dataset, plan, work, notes, progress):
                    identity[SEARCH] = facts[SEARCH] = search.model_dump(mode="json")
                    plan = plan.with_strength(search.strength)
                facts["recoveries"] = solve_regions(plan, identity, work, notes, progress)

        # Write the volume, with all that is known of how it was made.
        progress("Writing the volume", 0, None)
        volume, regions, samples = join_regions(plan, work, [r.name for r in dataset.records])
        facts = summarise_solve(plan, regions, notes) | facts | summarise_frames(dataset, plan)
        summary = {"input": name, "shape": list(plan.shape), **facts, "notes": list(notes)}
        summary |= {"software": software(), **profiler.costs()}
        result = destination.write(volume, plan.model.grid, summary, samples)
        writing.close()
        return replace(result, summary=result.summary | profiler.costs())


def _check_feasible(frames: FrameSet, plan: Plan, work: str, resume: bool) -> None:
    """Refuse trials that cannot fit, another run's checkpoint, and a disk that is too small."""
    plan_trials(frames, plan, SilentNotes())
    if resume:
        check_resume(identify(plan, frames), work)
    stores.need_space(work, disk_bytes(frames, plan) - checkpoints.size(work))
