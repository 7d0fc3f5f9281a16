"""Move periodic complex pictures between a grid and a finer one, by way of their spectra."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor


def resized(pictures: Tensor, shape: Sequence[int]) -> Tensor:
    """Return pictures (…, row, column) of this shape, with the frequencies that both grids hold.

    Those keep their energy, and so the way back is the adjoint. The first pixel stays in its place.
    """
    spectra = torch.fft.fft2(pictures, norm="ortho")
    moved = spectra.new_zeros((*pictures.shape[:-2], *shape))
    halves = ((min(sides) - 1) // 2 for sides in zip(pictures.shape[-2:], shape, strict=True))
    for corner in itertools.product(*((slice(n + 1), slice(-n, None if n else 0)) for n in halves)):
        moved[..., *corner] = spectra[..., *corner]
    return torch.fft.ifft2(moved, norm="ortho")  # type: ignore[no-any-return]
