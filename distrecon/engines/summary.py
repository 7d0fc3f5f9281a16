"""The facts of a run, as plain values that go into JSON and into the volume's attributes."""

from collections.abc import Sequence
from typing import Any

from distrecon.data.dataset import Dataset
from distrecon.data.describe import left_out
from distrecon.data.stores import software
from distrecon.engines.planner import Plan
from distrecon.engines.run import Outcome


def summarise(
    source: str,
    dataset: Dataset,
    plan: Plan,
    outcome: Outcome,
    shape: Sequence[int],
    notes: Sequence[str],
) -> dict[str, Any]:
    """Return all but the run's cost and its output."""
    names = [frame.name for frame in dataset.contents.frames]
    holdout = {
        "holdout_explained": outcome.holdout_explained,
        "held_out": [names[frame] for frame in plan.frames_of(plan.held_out)],
    }
    return {
        "input": source,
        "shape": list(shape),
        "iterations": outcome.solution.iterations,
        "stop_reason": outcome.solution.stop_reason,
        "objective": outcome.objective,
        "fit_explained": outcome.fit_explained,
        **(holdout if plan.held_out else {}),
        "frames": len(names),
        "frames_used": len(plan.frames_of(plan.fitted)),
        "left_out": left_out(dataset),
        "parameters": outcome.parameters,
        "geometry": dataset.geometry.model_dump(mode="json", exclude={"illumination_na"}),
        "history": [epoch._asdict() for epoch in outcome.solution.history],
        "notes": list(notes),
        "software": software(),
    }
