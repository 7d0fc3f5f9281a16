"""One step of a damped wave equation, whose forces come from an energy and a data term."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.numerics.simd import LANES
from distrecon.priors.protocols import Formula
from distrecon.priors.variational import wave_kernels

_BAND_VOXELS = 2**18  # fewer are not worth waking a thread for
_LEAST_BAND_ROWS = 16  # each band computes the row before it again


class DataGradient(NamedTuple):
    """The data term's gradient at a point, or the target from which it follows."""

    values: Tensor
    is_target: bool = False
    """Whether `values` is a target y. The gradient is then point − y, and zero where y is NaN."""


class WaveStep(NamedTuple):
    """A volume x after a time step, and the move that led to it."""

    x: Tensor
    move: Tensor
    largest: float | Tensor
    """The largest change max|move| of a voxel. It is not finite if any of the move is not."""


@dataclass(frozen=True)
class Wave:
    """The time stepper for the objective g(x) + weight·unit·h(x / unit), where h is an energy."""

    energy: Formula
    weight: float
    unit: float

    def stiffness(self, x: Tensor) -> float:
        """Return the largest curvature of the energy's part, on volumes of this shape."""
        return self.energy.stiffness(x) * self.weight / self.unit

    def advance(
        self, x: Tensor, move: Tensor, at: Tensor, data: DataGradient, momentum: float, gain: float
    ) -> WaveStep:
        """Add momentum·move − gain·(the whole gradient at the point `at`) to x."""
        if (stencil := self.energy.stencil(x)) is None or not x.is_cpu or x.shape[-1] < LANES:
            return self.advance_with_torch(x, move, at, data, momentum, gain)
        old = tuple(np.ascontiguousarray(each.numpy()) for each in (x, move, at, data.values))
        shape, largest = old[0].shape, []
        new = arrays.empty((2, *shape)).numpy()
        scales, phi = stencil[0], (*stencil[1:], self.unit)
        settings = old, data.is_target, scales, phi, (momentum, gain, self.weight), new
        threads.for_each(
            lambda band: largest.append(wave_kernels.advance(band, *settings)), _bands(*shape)
        )
        size = max(largest) if math.isfinite(sum(largest)) else math.nan
        return WaveStep(torch.from_numpy(new[0]), torch.from_numpy(new[1]), size)

    def advance_with_torch(
        self, x: Tensor, move: Tensor, at: Tensor, data: DataGradient, momentum: float, gain: float
    ) -> WaveStep:
        """Take the step of `advance` in plain torch, which runs on any device."""
        gradient = self.weight * self.energy.subgradient(at / self.unit)
        gradient += (at - data.values).nan_to_num_() if data.is_target else data.values
        move = gradient.mul_(-gain).add_(move, alpha=momentum)
        return WaveStep(x + move, move, move.abs().max())


@functools.lru_cache(maxsize=1)
def _bands(channels: int, slices: int, rows: int, columns: int) -> list[tuple[int, int, int]]:
    count = max(1, min(slices * rows * columns // _BAND_VOXELS, rows // _LEAST_BAND_ROWS))
    edges = [rows * band // count for band in range(count + 1)]
    return [(c, *span) for c in range(channels) for span in itertools.pairwise(edges)]
