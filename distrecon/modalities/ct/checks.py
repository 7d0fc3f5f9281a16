"""The doubts that the frames of a CT scan raise before the solve."""

import functools
from typing import cast

import numpy as np

from distrecon.feedback import Doubt
from distrecon.modalities.common.consistency import motion
from distrecon.modalities.common.consistency.protocols import Findings, FramesInUse
from distrecon.modalities.common.consistency.rotation_check import RotationCheck, wrong_centre
from distrecon.modalities.ct.geometry import CtGeometry

PRECISION = 0.002
"""How nearly attenuations are line integrals at best."""
_TOLERANCE = 0.05
_LEAST_FAN_DEG = 3.0
_CUT_OFF = 0.3  # of the deepest shadow, at the detector's edge


def check_ct_frames(frames: FramesInUse) -> Findings:
    """Test the frames against their angles and their axis, and see whether they hold the sample."""
    check = RotationCheck(frames, PRECISION, _TOLERANCE)
    geometry = cast(CtGeometry, frames.dataset.geometry).with_centre(frames.options.centre)
    if geometry.crosses_slices:  # the import has tested these, by a small reconstruction
        found = Findings([*filter(None, [_centre_doubt(frames)])])
    else:
        found = check.findings(functools.partial(_cone_doubt, check))
        if "axis_tilt_deg" in frames.dataset.contents.calibration:  # this is only what is left
            found = found._replace(calibration={})
    if found.doubts or geometry.lamino_deg or not check.is_possible:  # a plate is always cut off
        return found
    lines, columns = check.scan.values.mean(1), frames.dataset.shape[2]
    left, right = (np.quantile(lines[:, edge], 0.7) / abs(lines).max() for edge in (0, -1))
    if geometry.is_full_turn:  # what leaves the short side shows on the long one
        left = right = left if 2 * frames.options.centre > columns - 1 else right
    if max(left, right) < _CUT_OFF:
        return found
    message = (
        f"The sample is cut off: its shadow at the detector's edge is {max(left, right):.0%} of "
        "the deepest one. Edges in the volume are in the right place, but its values may be off by "
        "a smooth offset. If the sample did fit in the view, check that the flats match the frames."
    )
    return found._replace(doubts=[Doubt("geometry", message)])


def _cone_doubt(check: RotationCheck) -> Doubt | None:
    if (fan := check.cause(motion.fan)) is None or fan.size < _LEAST_FAN_DEG:
        return None
    return Doubt(
        "geometry",
        f"The frames do not fit a parallel beam. They fit a cone or fan beam about {fan.size:.0f}° "
        'wide. Give geometry = "cone" in a scan.toml, with source_to_axis_mm, '
        "source_to_detector_mm and detector_pixel_um.",
    )


def _centre_doubt(frames: FramesInUse) -> Doubt | None:
    """Compare the run's centre with one that the import has measured."""
    measured, used = frames.dataset.contents.calibration.get("centre"), frames.options.centre
    if measured is None or abs(measured - used) <= frames.options.binning:
        return None
    return wrong_centre(used, measured)
