"""What the run of a region finds besides its volume, and what that says of the whole."""

from collections.abc import Sequence
from typing import Any

from distrecon.feedback import Notes
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.planning.plan import Plan
from distrecon.solvers.fit import Fit
from distrecon.solvers.loop import Epoch, StopReason
from distrecon.validation import Record

SEARCH = "strength_search"
"""The key of a `Search`, in summaries and checkpoints."""


class Search(Record):
    """What the trials of --strength auto found."""

    strength: float
    crop: str
    held_out: int
    """How many frames."""
    tried: tuple[dict[str, float], ...]
    """Each `strength`, with its `misfit` over the least."""


class Findings(Record):
    """One region's. A finished region's checkpoint holds them."""

    iterations: int
    stop_reason: StopReason
    history: tuple[Epoch, ...]
    parameters: dict[str, Any]
    fit: Fit
    holdout: Fit | None
    objective: float | None
    residual: float | None
    caution: str | None = None


def facts_of(plan: Plan, regions: Sequence[Findings], notes: Notes) -> dict[str, Any]:
    """Return the facts of a run as JSON's values. The slowest region speaks for the others."""
    slowest = max(regions, key=lambda found: (found.stop_reason == "iterations", found.iterations))
    explained = Fit.of_all([found.fit for found in regions]).explained
    if slowest.stop_reason == "no_signal":
        notes.add("The frames are blank, so the volume is empty.")
    elif (explained or 0) < 0:
        notes.add(
            "The volume fits the frames worse than an empty one. Check the geometry and --gamma."
        )
    if cautions := [found.caution for found in regions if found.caution]:
        notes.add(cautions[0])
    facts: dict[str, Any] = {
        "iterations": slowest.iterations,
        "stop_reason": slowest.stop_reason,
        "fit_explained": explained,
        "parameters": {**plan.parameters(), **slowest.parameters},
        "history": [epoch._asdict() for epoch in slowest.history],
    }
    if holdouts := [found.holdout for found in regions if found.holdout]:
        facts["holdout_explained"] = Fit.of_all(holdouts).explained
    if residuals := [found.residual for found in regions if found.residual is not None]:
        facts["residual"] = max(residuals)
    if len(regions) > 1:
        facts["parameters"]["workers"] = plan.site.workers
        facts["regions"] = [
            {"crop": as_crop(job.region), "iterations": found.iterations}
            for job, found in zip(plan.jobs, regions, strict=True)
        ]
    elif slowest.objective is not None:
        facts["objective"] = slowest.objective
    return facts
