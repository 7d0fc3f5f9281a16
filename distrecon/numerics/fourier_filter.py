"""Multiply the spectra of complex fields by transfer functions, on any device.

The CPU's kernel is written by hand because it pays on a whole command: with `torch.fft` or
`scipy.fft`, a multi-slice run takes at least a fifth longer. docs/benchmarks.md has the figures.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.numerics.fft_kernels import RADICES, convolve
from distrecon.numerics.simd import LANES


class FourierFilter:
    """Transfer functions (1 or frame, row, column), in the order of `torch.fft.fft2`.

    On a CPU, one kernel does both transforms and the product, if the sides suit it.
    """

    def __init__(self, transfer: Tensor) -> None:
        frames, rows, columns = transfer.shape
        down, across = _axis(rows), _axis(columns)
        self._transfer, self._axes = transfer, None
        if transfer.is_cpu and down and across:
            self._axes = down[:2], across[:2]
            order = np.resize(across.order, LANES * math.ceil(columns / LANES))
            parts = torch.view_as_real(transfer[:, down.order][..., order])
            tiled = parts.view(frames, rows, -1, LANES, 2).permute(0, 2, 1, 4, 3)
            self._transfer = arrays.empty(tiled.shape).copy_(tiled).div_(rows * columns)

    def apply(self, fields: Tensor, adjoint: bool = False) -> Tensor:
        """Return the filtered fields. Those that are given are used up."""
        if self._axes is None:
            transfer = self._transfer.conj() if adjoint else self._transfer
            return torch.fft.ifft2(torch.fft.fft2(fields).mul_(transfer))  # type: ignore[no-any-return]
        transfers, sign = self._transfer.numpy(), np.float32(-1 if adjoint else 1)
        bands, groups = (math.ceil(side / LANES) for side in fields.shape[1:])
        shape = bands, groups * LANES, 2, LANES
        fits = math.prod(shape) == 2 * fields[0].numel()
        scratch = None if fits else arrays.empty(shape).numpy()
        strip = arrays.zeros(((max(bands, groups) + 1) * LANES, 2, LANES)).numpy()
        for frame, field in enumerate(fields.numpy()):
            tiles = field.view(np.float32).reshape(shape) if scratch is None else scratch
            convolve(field, transfers[frame % len(transfers)], sign, *self._axes, tiles, strip)
        return fields


class _Axis(NamedTuple):
    stages: NDArray[np.int64]
    """The radix of each, and the length of the transforms that it splits."""
    roots: Any
    order: NDArray[np.int64]
    """The frequency that ends at each place."""


@functools.cache
def _axis(length: int) -> _Axis | None:
    """Plan the transform of this length, if the kernel can do it."""
    stages, span = [], length
    for radix in RADICES:
        while span % radix == 0:
            stages.append((radix, span))
            span //= radix
    if span > 1 or length < LANES:
        return None
    order = np.arange(length).reshape([radix for radix, _ in reversed(stages)]).T.ravel()
    angles = -math.tau * np.arange(length) / length
    return _Axis(np.array(stages), np.stack([np.cos(angles), np.sin(angles)], 1, dtype="f4"), order)
