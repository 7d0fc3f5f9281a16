"""The doubts that the fields of an ODT scan raise before the solve."""

import functools
import math
from typing import cast

import numpy as np
import scipy.ndimage

from distrecon.feedback import Doubt
from distrecon.modalities.common.consistency.conditions import energy
from distrecon.modalities.common.consistency.motion import per_degree
from distrecon.modalities.common.consistency.protocols import Findings, FramesInUse
from distrecon.modalities.common.consistency.rotation_check import RotationCheck
from distrecon.modalities.odt.geometry import OdtGeometry

PRECISION = 0.012
"""How nearly phases are line integrals at best, for all the diffraction."""
FAINT_PHASE = 0.02
"""The least mean phase, in radians, whose sign says something of the sample."""
_TOLERANCE = 0.3  # a living cell changes a little as it turns
_TOLERANCE_OF_OPPOSITES = 1.0  # they have opposite sides in focus
_MOST_INDEX = 0.3
_CLEAR = 0.25  # a correlation
_SURE = 4.0  # standard errors
_BLUR = 1 / 24  # of the width


def check_odt_frames(frames: FramesInUse) -> Findings:
    """Test the phases against their angles and their axis, and the sense of the rotation."""
    check = RotationCheck(frames, PRECISION, _TOLERANCE)
    if check.is_possible and (doubt := _size_doubt(check)):
        return Findings([doubt])
    if check.is_possible and not check.scan.is_in_view:
        check.tolerance = _TOLERANCE_OF_OPPOSITES
    return check.findings(functools.partial(_direction_doubt, check))


def _size_doubt(check: RotationCheck) -> Doubt | None:
    geometry = cast(OdtGeometry, check.frames.dataset.geometry)
    width_um = check.frames.dataset.shape[2] * geometry.pixel_um
    phase = float(np.quantile(abs(check.scan.values), 0.99))
    if (index := phase / math.tau * geometry.wavelength_um / width_um) < _MOST_INDEX:
        return None
    return Doubt(
        "pixel-values",
        f"The phase reaches {phase:.3g} rad, which would take a delta_n of {index:.2g} across the "
        "whole field. Give it in radians, and check pixel_um and wavelength_um.",
    )


def _direction_doubt(check: RotationCheck) -> Doubt | None:
    """Compare how the phase moves with how far out of focus the amplitude shows it to be.

    A part at the depth s moves across the frame by s per radian, and it changes the amplitude by
    s/2k times the curvature of its phase. So log(amplitude) goes with −∂²(phase)/∂x∂θ.
    """
    phase = check.scan.in_bands(1)
    blur = functools.partial(
        scipy.ndimage.gaussian_filter1d, sigma=max(_BLUR * phase.values.shape[2], 1), mode="nearest"
    )
    predicted = -blur(per_degree(phase.values, phase), order=1)
    measured = blur(check.miniature_of(plane=0).in_bands(1).varying)
    measured -= measured.mean(2, keepdims=True)
    products = (predicted * measured).mean((1, 2))
    correlation = products.mean() / (math.sqrt(energy(predicted) * energy(measured)) or 1)
    is_sure = abs(products.mean()) > _SURE * products.std() / math.sqrt(len(products))
    if np.mean(phase.values) < -FAINT_PHASE and not (is_sure and correlation > _CLEAR):
        return Doubt(
            "pixel-values",
            "The phase is mostly negative, and the amplitude does not confirm that the sample has "
            "a lower index than its medium. If it has not, conjugate the fields or negate the "
            "phase. For holograms, remove the key lower_index.",
        )
    if not (is_sure and correlation < -_CLEAR):
        return None
    return Doubt(
        "angles",
        "The sample turns the other way than its angles say. The parts that should lie behind the "
        "focus show the diffraction of parts before it. Negate the angles.",
    )
