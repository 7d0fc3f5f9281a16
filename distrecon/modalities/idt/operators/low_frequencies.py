"""The lower frequencies of a volume, on a grid of half as many rows and columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.numerics import arrays, batches
from distrecon.numerics.fourier_resizing import resized
from distrecon.operators.protocols import Basis

FACTOR = 2


@dataclass(frozen=True)
class LowFrequencies:
    """The `Basis` of whole slices on a coarser grid. Coefficients are `FACTOR` times the values."""

    slices: Basis

    @property
    def shape(self) -> tuple[int, ...]:
        *others, rows, columns = self.slices.shape
        return *others, rows // FACTOR, columns // FACTOR

    def analyse(self, volume: Tensor) -> Tensor:
        return _resized(self.slices.analyse(volume), self.shape)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self.slices.synthesise(_resized(coefficients, self.slices.shape))


def _resized(volume: Tensor, shape: Sequence[int]) -> Tensor:
    result = arrays.empty(shape, volume.device)

    def resize(z: slice) -> None:  # both channels as one complex picture
        pictures = resized(torch.complex(*volume[:, z]), shape[2:])
        result[:, z] = torch.view_as_real(pictures).movedim(-1, 0)

    slice_bytes = 24 * max(volume[0, :1].numel(), result[0, :1].numel())
    batches.for_each(resize, shape[1], slice_bytes, volume.device)
    return result
