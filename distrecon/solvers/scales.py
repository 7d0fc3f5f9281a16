"""The scales of a data set, from which every solver's defaults follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from distrecon.cpu import arrays
from distrecon.solvers.protocols import Blocks, Term, Total

_WEIGHT_PER_SIGNAL = 0.003
_WEIGHT_PER_NOISE = 0.3
_LEAST_SIGNAL = 0.25  # share of the frames' energy that counts as signal, however noisy they seem


@dataclass(frozen=True)
class Scales:
    """Both scale with the data and the operator, so the result does not depend on units."""

    curvature: float
    """‖Aᵀy‖² / ‖y without noise‖²: the gain of AᵀA on this sample. Zero if there is no signal.

    ‖A‖² would not do. It belongs to a uniform absorber, and can be ten times the gain on a
    clear sample.
    """
    weight: float
    """The prior's weight: a share of max|Aᵀy| for what the model misses, and more for noise."""


def measure_scales(
    blocks: Blocks, fitted: Sequence[int], zero: Tensor, noise: float, voxel_gain: float
) -> Scales:
    """Make one pass over the blocks.

    `noise` is the standard deviation in a pixel, and `voxel_gain` is ‖A·e‖ for a unit voxel e.
    """
    gradient, numbers = blocks.mean(_add_gradient_and_energy, fitted, zero)
    energy, pixels = (numbers * len(fitted)).tolist()
    if energy == 0:
        return Scales(0.0, 0.0)
    signal = max(energy - pixels * noise**2, _LEAST_SIGNAL * energy)
    peak = max(float(gradient.max()), -float(gradient.min()))
    return Scales(
        curvature=arrays.norm(gradient) ** 2 / signal,
        weight=math.hypot(_WEIGHT_PER_SIGNAL * peak, _WEIGHT_PER_NOISE * noise * voxel_gain),
    )


def _add_gradient_and_energy(term: Term, total: Total, x: Tensor) -> None:
    term.add_gradient(x, total.volume)
    total.add_numbers(float(term.frames.square().nansum()), float((~term.frames.isnan()).sum()))
