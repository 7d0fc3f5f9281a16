"""One step of a damped wave equation, whose forces come from an energy and a data term."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.numerics import threads
from distrecon.numerics.recycling import allocate
from distrecon.numerics.simd import LANES
from distrecon.priors.variational import wave_kernels
from distrecon.priors.variational.energies import Energy
from distrecon.priors.wavelet.prior import Wavelet

_BAND_VOXELS = 2**18  # fewer are not worth waking a thread for
_LEAST_BAND_ROWS = 16  # each band computes the row before it again


class Pull(NamedTuple):
    """The data term's gradient at a point."""

    values: Tensor
    is_target: bool = False
    """Whether the gradient is point − values instead, and zero where those are NaN."""


class Moved(NamedTuple):
    """A volume after a step."""

    x: Tensor
    move: Tensor
    largest: float
    """max|move|. It is not finite if any of the move is not."""


@dataclass(frozen=True)
class Wave:
    """Steps on g(x) + weight·unit·h(x / unit), for an energy h."""

    energy: Energy | Wavelet
    weight: float
    unit: float

    @property
    def has_corners(self) -> bool:
        """Whether the energy's curvature is unbounded."""
        return isinstance(self.energy, Wavelet) or not self.energy.floor

    def stiffness(self, x: Tensor) -> float:
        """Return the largest curvature of the energy's part, on volumes of this shape.

        One with corners gets that of a parabola which has its slope at a unit.
        """
        if isinstance(self.energy, Wavelet):
            return 4 * self.weight / self.unit
        dimensions = self.energy.differences(x).dimensions
        bound = dimensions if self.energy.floor else math.sqrt(dimensions)
        return 4 * bound * self.weight / self.unit

    def advance(
        self, x: Tensor, move: Tensor, at: Tensor, pull: Pull, momentum: float, gain: float
    ) -> Moved:
        """Add momentum·move − gain·(the whole gradient at the point `at`) to x."""
        if isinstance(self.energy, Wavelet) or not x.is_cpu or x.shape[-1] < LANES:
            return self.advance_with_torch(x, move, at, pull, momentum, gain)
        old = tuple(np.ascontiguousarray(each.numpy()) for each in (x, move, at, pull.values))
        energy, shape, largest = self.energy, old[0].shape, []
        new = allocate(2 * old[0].size).reshape(2, *shape)
        scales, phi = tuple(energy.differences(x)), (energy.floor, energy.growth, self.unit)
        settings = old, pull.is_target, scales, phi, (momentum, gain, self.weight), new
        threads.for_each(
            lambda band: largest.append(wave_kernels.advance(band, *settings)), _bands(*shape)
        )
        size = max(largest) if math.isfinite(sum(largest)) else math.nan
        return Moved(torch.from_numpy(new[0]), torch.from_numpy(new[1]), size)

    def advance_with_torch(
        self, x: Tensor, move: Tensor, at: Tensor, pull: Pull, momentum: float, gain: float
    ) -> Moved:
        """Do the same on any device."""
        slope = self.weight * self.energy.slope(at / self.unit)
        slope += (at - pull.values).nan_to_num_() if pull.is_target else pull.values
        move = slope.mul_(-gain).add_(move, alpha=momentum)
        return Moved(x + move, move, float(move.abs().max()))


@functools.lru_cache(maxsize=1)
def _bands(channels: int, slices: int, rows: int, columns: int) -> list[tuple[int, int, int]]:
    count = max(1, min(slices * rows * columns // _BAND_VOXELS, rows // _LEAST_BAND_ROWS))
    edges = [rows * band // count for band in range(count + 1)]
    return [(c, *span) for c in range(channels) for span in itertools.pairwise(edges)]
