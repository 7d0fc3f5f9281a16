"""The scales of a data set, from which every solver's defaults follow."""

import functools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.operators.protocols import Inverse
from distrecon.solvers.blocks import Blocks, LinearTerm, Total
from distrecon.solvers.fit import moments

_SLOPE_PER_SIGNAL = 0.003
_SLOPE_PER_NOISE = 0.6
_RIDGE = 5.0
_LEAST_SIGNAL = 0.25  # share of the frames' energy that counts as signal, however noisy they seem

# For a model with an inverse.
_CURVATURE_PER_GAIN = 300.0
_DETAIL_SHARE = 0.2
_SLOPE_PER_CONTRAST = 0.04
_SLOPE_PER_NOISE_OF_INVERSE = 1.2
_SMOOTHING = 4  # voxels; their mean is little moved by noise and streaks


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
    detail_curvature: float = 0.0
    """The gain on the details that a denoiser works on."""


class Moments(NamedTuple):
    """What one pass finds out about the fitted frames y."""

    energy: float
    """‖y‖²."""
    pixels: float
    back_energy: float
    """‖Aᵀy‖²."""
    peak: float
    """max|Aᵀy|, or for a model with an inverse, the contrast of that."""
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
        return Scales(curvature, slope, contrast, _RIDGE * slope / contrast, curvature)

    def scales_by_inverse(self, noise: float, voxel_gain: float, inverse: Inverse) -> Scales:
        """Return the same for a model with an inverse.

        In CT, Aᵀy shows little but the sample's size, so these go by the gain on a single voxel.
        Where voxels are finer than the optics resolve, they are those of a grid that is not.
        """
        if self.energy == 0 or self.peak == 0:
            return Scales()
        noise /= math.sqrt(inverse.oversampling)
        voxel_gain *= math.sqrt(inverse.oversampling) * inverse.resolution
        for_model = _SLOPE_PER_CONTRAST * self.peak * voxel_gain**2
        slope = math.hypot(for_model, _SLOPE_PER_NOISE_OF_INVERSE * noise * voxel_gain)
        curvature = _CURVATURE_PER_GAIN * voxel_gain**2 / inverse.resolution
        return Scales(curvature, slope, self.peak, detail_curvature=_DETAIL_SHARE * curvature)


class Survey(NamedTuple):
    """The moments, and what else the pass has found that can be used again."""

    moments: Moments
    back_projection: Tensor | None = None
    """Aᵀy, if every pixel is observed."""
    inverted: Tensor | None = None
    """What the model's inverse gives."""
    start: Tensor | None = None
    """For a non-linear model, the linear one's solution."""


def survey(blocks: Blocks, fitted: Sequence[int], inverse: Inverse | None = None) -> Survey:
    """Make one pass over the blocks."""
    image, numbers = blocks.mean(functools.partial(_add_image, inverse), fitted)
    energy, pixels, checksum, incomplete = (numbers * len(fitted)).tolist()
    if inverse:
        peak = _contrast(image.mul_(len(fitted)))
        return Survey(Moments(energy, pixels, 0.0, peak, round(checksum)), inverted=image)
    peak = max(float(image.max()), -float(image.min()))
    found = Moments(energy, pixels, arrays.norm(image) ** 2, peak, round(checksum))
    return Survey(found, None if incomplete else image)


def _add_image(inverse: Inverse | None, term: LinearTerm, total: Total) -> None:
    if inverse:
        inverse.add_share(term.operator, term.typical_frames, total.volume)
    else:
        term.add_back_projection(total.volume)
    pixels, _, energy = moments(term.typical_frames)
    checksum = zlib.crc32(term.frames.cpu().contiguous().numpy().data)
    total.add_numbers(energy, pixels, checksum, not term.is_complete)


def _contrast(volume: Tensor) -> float:
    """Return the typical value of the matter in the densest slice, whatever share of it is air."""
    side = min(_SMOOTHING, *volume.shape[2:])
    sizes = torch.nn.functional.avg_pool2d(volume, side).abs_().flatten(2).double()
    return float((sizes.pow(3).sum(2) / sizes.square().sum(2)).nan_to_num_().max())
