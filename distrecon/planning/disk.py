"""How much disk a run will take, in bytes."""

import math
from typing import cast

import torch

from distrecon.feedback import Notes, in_bytes
from distrecon.io.frame_set import FrameSet
from distrecon.planning.plan import Plan
from distrecon.settings.runs import Settings
from distrecon.solvers.states import declared_fields

_HALOS = 1.3  # patches with their halos, over the volume

_MOST_PASSES = 4  # through the raw frames; a copy is quicker than more
_CHECKPOINT_BYTES_PER_SECOND = 200e6


def can_stream(frames: FrameSet, plan: Plan, notes: Notes) -> bool:
    """Return whether a run can read the raw frames as it goes, and so needs no copy of them."""
    if frames.is_imported or plan.resources.workers or not plan.has_exact_regions:
        return False
    slabs = [region.window[0] for region in plan.regions]
    passes = frames.streamed_passes([rows.stop - rows.start for rows in slabs])
    if _MOST_PASSES < passes < math.inf:
        notes.add(
            "A few rows cannot be read on their own, because of the frames' format or of phase "
            f"retrieval. So the run keeps a copy of {in_bytes(frames.import_bytes)} while it works."
        )
    return passes <= _MOST_PASSES


def disk_bytes(frames: FrameSet, plan: Plan, is_streamed: bool) -> int:
    """Return the most that the work folder holds."""
    at_once = min(len(plan.regions), max(plan.resources.workers, 1))
    results = 4 * sum(math.prod(region.model.volume_shape) for region in plan.regions)
    with_checkpoints = cast(Settings, plan.settings).checkpoint_every != 0
    # A checkpoint is removed only once the next is whole.
    solving = plan.memory.spilled + 2 * with_checkpoints * at_once * checkpoint_bytes(plan)
    return frames.import_bytes * (not is_streamed) + results + max(solving, output_bytes(plan))


def output_bytes(plan: Plan) -> int:
    """Return the size of the volume with its pyramid."""
    return 4 * math.prod(plan.shape) * 4 // 3


def checkpoint_seconds(plan: Plan) -> float:
    """Estimate the time in which one region's checkpoint is written."""
    return checkpoint_bytes(plan) / _CHECKPOINT_BYTES_PER_SECOND


def checkpoint_bytes(plan: Plan) -> int:
    """Estimate the size of one region's checkpoint."""
    sample = torch.zeros(1, 1, 64, 64)
    warm_start = plan.prior.warm_start(sample) if plan.prior else None
    declared = declared_fields(plan.settings.solver_type, torch.Tensor)
    volumes = 1 + (len(declared) or math.ceil(plan.settings.traits.volumes))
    volumes += 0 if warm_start is None else math.ceil(_HALOS * warm_start.numel() / sample.numel())
    volumes += plan.load.keeps_volume * len(plan.fitted)
    kept = plan.load.kept * len(plan.fitted_frames) * plan.model.frame_pixels
    return 4 * (volumes * math.prod(plan.model.volume_shape) + kept)
