"""Calibrate the instrument from the frames that a run fits."""

from collections.abc import Sequence
from typing import Any

from distrecon.feedback import Notes, Progress
from distrecon.io.dataset import Dataset
from distrecon.modalities.common.consistency.protocols import FramesInUse
from distrecon.planning.calibration import calibrator_for
from distrecon.planning.plan import Plan

FOUND = "calibration_found"
"""The key under which a checkpoint's identity holds the calibration of its run."""

_MISREAD = {"illumination", "frame-order"}  # such frames would fit a nonsensical instrument best


def find_calibration(
    dataset: Dataset, plan: Plan, numbers: Sequence[int], notes: Notes, progress: Progress
) -> dict[str, Any]:
    """Return what the fitted frames show of the instrument. It is empty if nothing was measured."""
    calibrator = calibrator_for(dataset.geometry, plan)
    is_misread = any(doubt.kind in _MISREAD for doubt in notes.doubts)
    if calibrator is None or is_misread:
        return {}
    progress("Calibrating", 0, None)
    in_use = FramesInUse(dataset, plan.fitted_frames, plan.layout.whole, plan.options, numbers)
    return calibrator.find(in_use)
