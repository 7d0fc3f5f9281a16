"""The scales of a data set, from which every solver's defaults follow."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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


class Moments(NamedTuple):
    """What one pass finds out about the fitted frames y."""

    energy: float
    """‖y‖²."""
    pixels: float
    back_energy: float
    """‖Aᵀy‖²."""
    peak: float
    """max|Aᵀy|."""
    checksum: int
    """The sum of the blocks' CRC-32s, which tells other pixels apart."""

    @staticmethod
    def of_all(regions: Sequence["Moments"]) -> "Moments":
        """Return those of several regions together."""
        energy, pixels, back_energy, peak, checksum = zip(*regions, strict=True)
        return Moments(sum(energy), sum(pixels), sum(back_energy), max(peak), sum(checksum))

    def scales(self, noise: float, voxel_gain: float) -> Scales:
        """`noise` is the standard deviation in a pixel, and `voxel_gain` ‖A·e‖ for a unit voxel."""
        if self.energy == 0 or self.peak == 0:
            return Scales()
        signal = max(self.energy - self.pixels * noise**2, _LEAST_SIGNAL * self.energy)
        curvature = self.back_energy / signal
        slope = math.hypot(_SLOPE_PER_SIGNAL * self.peak, _SLOPE_PER_NOISE * noise * voxel_gain)
        contrast = self.peak / curvature
        return Scales(curvature, slope, contrast, _RIDGE * slope / contrast)


class Survey(NamedTuple):
    """The moments, and Aᵀy if every pixel is observed."""

    moments: Moments
    back_projection: Tensor | None = None


def survey(blocks: Blocks, fitted: Sequence[int]) -> Survey:
    """Make one pass over the blocks."""
    back_projection, numbers = blocks.mean(_add_back_projection, fitted)
    energy, pixels, checksum, incomplete = (numbers * len(fitted)).tolist()
    peak = max(float(back_projection.max()), -float(back_projection.min()))
    found = Moments(energy, pixels, arrays.norm(back_projection) ** 2, peak, round(checksum))
    return Survey(found, None if incomplete else back_projection)


def _add_back_projection(term: Term, total: Total) -> None:
    term.add_back_projection(total.volume)
    pixels, _, energy = moments(term.typical_frames)
    checksum = zlib.crc32(term.frames.cpu().contiguous().numpy().data)
    total.add_numbers(energy, pixels, checksum, not term.is_complete)
