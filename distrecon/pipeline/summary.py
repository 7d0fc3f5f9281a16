"""The facts of a run, as plain values that go into JSON and into the volume's attributes."""

from collections.abc import Sequence
from typing import Any

from distrecon.feedback import Notes
from distrecon.io.dataset import Dataset
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.pipeline.check_solution.doubts import advice_on_bad_fit
from distrecon.pipeline.check_solution.region import RegionSummary
from distrecon.planning.plan import Plan
from distrecon.solvers.fit import Fit


def summarise_solve(plan: Plan, regions: Sequence[RegionSummary], notes: Notes) -> dict[str, Any]:
    """Return how the solve went. The slowest region speaks for the others."""
    slowest = max(regions, key=lambda each: (each.stop_reason == "iterations", each.iterations))
    fits = [region.fit for region in regions if region.fit]
    explained = Fit.of_regions(fits).explained if fits else None
    if slowest.stop_reason == "no_signal":
        notes.add("The frames are blank, so the volume is empty.")
    elif (explained or 0) < 0:
        notes.add(f"The volume fits the frames worse than an empty one. {advice_on_bad_fit(plan)}")
    notes.add(*[region.caution for region in regions if region.caution][:1])
    warnings = dict.fromkeys(text for region in regions for text in region.warnings)
    if plan.resources.workers:
        notes.add(*warnings)
    else:  # this process has logged them already
        notes.extend(warnings)
    facts: dict[str, Any] = {
        "iterations": slowest.iterations,
        "stop_reason": slowest.stop_reason,
        "fit_explained": explained,
        "parameters": {**plan.parameters(), **slowest.parameters},
        "history": [epoch._asdict() for epoch in slowest.history],
    }
    facts["traffic_bytes"] = sum(sent for region in regions for sent in region.sent_bytes)
    if len(fits) < len(regions):
        facts["checked_share"] = len(fits) / len(regions)
    if plan.memory.gpu:
        facts["gpu_memory_bytes"] = plan.memory.gpu.peak
    if plan.is_sharded:
        facts["shard_traffic_bytes"] = list(slowest.sent_bytes)
    if holdouts := [region.holdout for region in regions if region.holdout]:
        facts["holdout_explained"] = Fit.of_regions(holdouts).explained
    if residuals := [region.residual for region in regions if region.residual is not None]:
        facts["residual"] = max(residuals)
    if len(regions) > 1:
        facts["parameters"]["workers"] = plan.resources.workers
        facts["regions_are_exact"] = plan.has_exact_regions
        facts["regions"] = [
            {"crop": as_crop(planned.window), "iterations": solved.iterations}
            for planned, solved in zip(plan.regions, regions, strict=True)
        ]
    elif slowest.objective is not None:
        facts["objective"] = slowest.objective
    return facts


def summarise_frames(dataset: Dataset, plan: Plan, numbers: Sequence[int]) -> dict[str, Any]:
    """Return which frames the run has used, and their geometry. `numbers` are the scan's own."""
    held_out = [dataset.records[frame].name for frame in plan.frames_of(plan.held_out)]
    used, geometry = {frame for block in plan.blocks for frame in block}, dataset.geometry
    unused = [frame for frame in dataset.left_out() if frame["index"] not in used]
    return {
        **({"held_out": held_out} if held_out else {}),
        "frames_used": len(plan.fitted_frames),
        "left_out": [frame | {"index": numbers[frame["index"]]} for frame in unused],
        "geometry": geometry.model_dump(mode="json", exclude=set(geometry.per_frame)),
    }
