"""Calibrate the instrument from the frames that a run fits."""

from collections.abc import Sequence
from typing import Any

from distrecon.feedback import Notes, Progress
from distrecon.io.dataset import Dataset
from distrecon.modalities.common.consistency.protocols import FramesInUse
from distrecon.planning.calibration import calibrated, calibrator_for
from distrecon.planning.plan import Plan

FOUND = "calibration_found"
"""The key under which a checkpoint's identity holds the calibration of its run."""

_MISREAD = {"illumination", "frame-order"}  # such frames would fit a nonsensical instrument best


def find_calibration(
    dataset: Dataset,
    plan: Plan,
    given: dict[str, Any] | None,
    numbers: Sequence[int],
    notes: Notes,
    progress: Progress,
) -> dict[str, Any]:
    """Return what the fitted frames show of the instrument. It is empty if nothing was measured.

    A `given` calibration is completed with what belongs to the frames that the import left out.
    """
    calibrator, fitted = calibrator_for(dataset.geometry, plan), plan.fitted_frames
    is_misread = any(doubt.kind in _MISREAD for doubt in notes.doubts)
    is_complete = given and not any(dataset.records[frame].left_out for frame in fitted)
    if calibrator is None or is_misread or is_complete:
        return given or {}
    progress("Calibrating", 0, None)
    dataset = dataset.with_geometry(calibrated(dataset.geometry, given))
    found = calibrator.find(FramesInUse(dataset, fitted, plan.layout.whole, plan.options, numbers))
    return (given or {}) | found
