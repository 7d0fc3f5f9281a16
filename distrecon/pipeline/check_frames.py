"""Test the imported frames against their geometry, before the solve."""

from collections.abc import Sequence
from typing import Any

from distrecon.feedback import Notes, Progress
from distrecon.io.dataset import Dataset
from distrecon.modalities import modality_of
from distrecon.modalities.common.consistency.protocols import FramesInUse
from distrecon.planning.plan import Plan


def check_planned(
    dataset: Dataset, plan: Plan, numbers: Sequence[int], notes: Notes, progress: Progress
) -> dict[str, Any]:
    """Add the doubts about the frames that a run uses, and return all that was measured of them."""
    planned = plan.frames_of(range(len(plan.blocks)))
    usable = [frame for frame in planned if not dataset.records[frame].left_out]
    in_use = FramesInUse(dataset, usable, plan.layout.whole, plan.options, numbers)
    return _check(in_use, notes, progress)


def check_whole(dataset: Dataset, notes: Notes, progress: Progress) -> dict[str, Any]:
    """Do the same for a run with no options."""
    count, rows, columns = dataset.shape
    kind = next(iter(modality_of(dataset.geometry).models_for(dataset.geometry).values()))
    usable = [frame for frame, record in enumerate(dataset.records) if not record.left_out]
    whole = slice(0, rows), slice(0, columns)
    options = kind.options().resolved(dataset.geometry, whole)
    return _check(FramesInUse(dataset, usable, whole, options, range(count)), notes, progress)


def _check(frames: FramesInUse, notes: Notes, progress: Progress) -> dict[str, Any]:
    progress("Testing the geometry", 0, None)
    found = modality_of(frames.dataset.geometry).check_frames(frames)
    known = {doubt.kind for doubt in notes.doubts}
    notes.doubt(*(doubt for doubt in found.doubts if doubt.kind not in known))
    return {**frames.dataset.contents.calibration, **found.calibration}
