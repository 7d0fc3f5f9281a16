"""The scales of a data set, from which every solver's defaults follow."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from distrecon.losses.term import Term
from distrecon.numerics.reductions import UNSHARDED, Reductions
from distrecon.operators.protocols import Inverse
from distrecon.solvers.blocks import Blocks, Total
from distrecon.solvers.fit import Sums
from distrecon.solvers.problem import Scales

_GRADIENT_PER_SIGNAL = 0.003
_GRADIENT_PER_NOISE = 0.6
_RIDGE = 5.0
_LEAST_SIGNAL = 0.25  # share of the frames' energy that counts as signal, however noisy they seem

# For a model with an inverse.
_CURVATURE_PER_GAIN = 300.0
_DETAIL_SHARE = 0.2
_GRADIENT_PER_CONTRAST = 0.04
_GRADIENT_PER_NOISE_OF_INVERSE = 1.2
_SMOOTHING = 4  # voxels; their mean is little moved by noise and streaks


class Moments(NamedTuple):
    """The statistics of the fitted frames y that one pass over the blocks yields."""

    energy: float
    """The energy ‖y‖² of the frames."""
    pixels: float
    back_energy: float
    """The energy ‖Aᵀy‖² of the back-projection. It is zero for a model with an inverse."""
    peak: float
    """The peak max|Aᵀy|. For a model with an inverse, it is the contrast of the direct solution."""
    checksum: int
    """The sum of the blocks' CRC-32s, which reveals that the frames have changed."""

    @staticmethod
    def of_regions(regions: Sequence["Moments"]) -> "Moments":
        """Return the moments of several regions together."""
        energy, pixels, back_energy, peak, checksum = zip(*regions, strict=True)
        return Moments(sum(energy), sum(pixels), sum(back_energy), max(peak), sum(checksum))

    def scales(self, noise: float, voxel_gain: float) -> Scales:
        """Return the scales, given the noise in a pixel and the model's `voxel_gain`."""
        if self.energy == 0 or self.peak == 0:
            return Scales()
        signal = max(self.energy - self.pixels * noise**2, _LEAST_SIGNAL * self.energy)
        curvature = self.back_energy / signal
        gradient_scale = math.hypot(
            _GRADIENT_PER_SIGNAL * self.peak, _GRADIENT_PER_NOISE * noise * voxel_gain
        )
        contrast = self.peak / curvature
        ridge = _RIDGE * gradient_scale / contrast
        return Scales(curvature, contrast, ridge, gradient_scale, curvature)

    def scales_by_inverse(
        self, noise: float, voxel_gain: float, resolution: float, oversampling: float
    ) -> Scales:
        """Return the scales for a model with an inverse, which gives the last two arguments.

        In CT, Aᵀy shows little but the sample's size, so these go by the gain on a single voxel.
        Where voxels are finer than the optics resolve, they are those of a grid that is not.
        """
        if self.energy == 0 or self.peak == 0:
            return Scales()
        noise /= math.sqrt(oversampling)
        voxel_gain *= math.sqrt(oversampling) * resolution
        for_model = _GRADIENT_PER_CONTRAST * self.peak * voxel_gain**2
        gradient_scale = math.hypot(for_model, _GRADIENT_PER_NOISE_OF_INVERSE * noise * voxel_gain)
        curvature = _CURVATURE_PER_GAIN * voxel_gain**2 / resolution
        return Scales(curvature, self.peak, 0.0, gradient_scale, _DETAIL_SHARE * curvature)


class Survey(NamedTuple):
    """The moments of the fitted frames, and the volumes that the same pass has given."""

    moments: Moments
    back_projection: Tensor | None = None
    """The back-projection Aᵀy, if every pixel is observed and the model has no inverse."""
    direct_solution: Tensor | None = None
    """The volume that the model's own inverse gives, such as filtered back-projection."""
    initial: Tensor | None = None
    """The solution of a simpler model, if the run starts from one."""


def survey(
    blocks: Blocks, fitted: Sequence[int], inverse: Inverse | None, reduce: Reductions = UNSHARDED
) -> Survey:
    """Make the one pass over the fitted blocks that the scales come from."""
    image, results = blocks.mean(functools.partial(_survey_block, inverse), fitted)
    energy, pixels, checksum, incomplete = map(sum, zip(*results.values(), strict=True))
    if inverse:
        peak = reduce.max(_contrast(reduce.to_slices(image.mul_(len(fitted)))))
        return Survey(Moments(energy, pixels, 0.0, peak, checksum), direct_solution=image)
    peak = reduce.max(max(image.max(), -image.min()))
    moments = Moments(energy, pixels, reduce.norm(image) ** 2, peak, checksum)
    return Survey(moments, None if incomplete else image)


def _survey_block(inverse: Inverse | None, term: Term[Any], total: Total) -> tuple[float, ...]:
    if inverse:
        inverse.add_share(term.operator, term.typical_frames, total.volume)
    else:
        term.add_back_projection(total.volume)
    pixels, _, energy = Sums.of(term.typical_frames, term.reduce)
    return energy, pixels, term.reduce.checksum(term.frames), not term.is_complete


def _contrast(volume: Tensor) -> float:
    """Return the typical value of the matter in the densest slice, whatever share of it is air."""
    if not volume.numel():
        return 0.0
    side = min(_SMOOTHING, *volume.shape[2:])
    sizes = torch.nn.functional.avg_pool2d(volume, side).abs_().flatten(2).double()
    return float((sizes.pow(3).sum(2) / sizes.square().sum(2)).nan_to_num_().max())
