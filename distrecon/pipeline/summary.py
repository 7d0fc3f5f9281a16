"""The facts of a run, as plain values that go into JSON and into the volume's attributes."""

from collections.abc import Sequence
from typing import Any

from distrecon.io.dataset import Dataset
from distrecon.io.describe import left_out
from distrecon.io.stores import software
from distrecon.planning.plan import Plan

_OF_EACH_FRAME = {"illumination_na", "angles_deg"}


def summarise(
    source: str,
    dataset: Dataset,
    plan: Plan,
    facts: dict[str, Any],
    notes: Sequence[str],
) -> dict[str, Any]:
    """Return all but the run's cost and its output."""
    names = [frame.name for frame in dataset.contents.frames]
    held_out = [names[frame] for frame in plan.frames_of(plan.held_out)]
    used = {frame for block in plan.job.blocks for frame in block}
    return {
        "input": source,
        "shape": list(plan.shape),
        **facts,
        **({"held_out": held_out} if held_out else {}),
        "frames": len(names),
        "frames_used": len(plan.frames_of(plan.fitted)),
        "left_out": [frame for frame in left_out(dataset) if frame["index"] not in used],
        "geometry": dataset.geometry.model_dump(mode="json", exclude=_OF_EACH_FRAME),
        "notes": list(notes),
        "software": software(),
    }
