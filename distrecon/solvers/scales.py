"""The scales of a data set, from which every solver's defaults follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from distrecon.cpu import arrays
from distrecon.solvers.fit import moments
from distrecon.solvers.protocols import Blocks, Term, Total

_SLOPE_PER_SIGNAL = 0.003
_SLOPE_PER_NOISE = 0.6
_RIDGE = 5.0
_LEAST_SIGNAL = 0.25  # share of the frames' energy that counts as signal, however noisy they seem


@dataclass(frozen=True)
class Scales:
    """All scale with the data and the operator, so the result does not depend on units."""

    curvature: float = 0.0
    """‖Aᵀy‖² / ‖y without noise‖²: the gain of AᵀA on this sample. Zero if there is no signal.

    ‖A‖² would not do. It belongs to a uniform absorber, and can be ten times the gain on a
    clear sample.
    """
    slope: float = 0.0
    """How hard a prior should pull on a voxel: a share of max|Aᵀy| for what the model misses,
    and more for noise."""
    contrast: float = 0.0
    """max|Aᵀy| / curvature: roughly the range of the volume's values."""
    ridge: float = 0.0
    """Tikhonov's weight."""
    back_projection: Tensor | None = None
    """Aᵀy, if every pixel is observed."""


def measure_scales(
    blocks: Blocks, fitted: Sequence[int], noise: float, voxel_gain: float
) -> Scales:
    """Make one pass over the blocks.

    `noise` is the standard deviation in a pixel, and `voxel_gain` is ‖A·e‖ for a unit voxel e.
    """
    back_projection, numbers = blocks.mean(_add_back_projection, fitted)
    energy, pixels, incomplete = (numbers * len(fitted)).tolist()
    peak = max(float(back_projection.max()), -float(back_projection.min()))
    if energy == 0 or peak == 0:
        return Scales()
    signal = max(energy - pixels * noise**2, _LEAST_SIGNAL * energy)
    curvature = arrays.norm(back_projection) ** 2 / signal
    slope = math.hypot(_SLOPE_PER_SIGNAL * peak, _SLOPE_PER_NOISE * noise * voxel_gain)
    contrast = peak / curvature
    ridge = _RIDGE * slope / contrast
    return Scales(curvature, slope, contrast, ridge, None if incomplete else back_projection)


def _add_back_projection(term: Term, total: Total) -> None:
    term.add_back_projection(total.volume)
    pixels, _, energy = moments(term.typical_frames)
    total.add_numbers(energy, pixels, not term.is_complete)
