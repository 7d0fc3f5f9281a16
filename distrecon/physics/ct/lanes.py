"""The layout that the projector works in: slices innermost, in groups of `LANES`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.cpu import arrays, threads
from distrecon.cpu.simd import LANES
from distrecon.physics.ct import kernels


@dataclass(frozen=True)
class Lanes:
    """The `Basis` that turns (1, z, y, x) into (group, y, x, lane). Spare lanes are zero."""

    slices: int
    side: int

    @property
    def shape(self) -> tuple[int, ...]:
        return math.ceil(self.slices / LANES), self.side, self.side, LANES

    def analyse(self, volume: Tensor) -> Tensor:
        return pack(volume[0])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        volume = arrays.empty((1, self.slices, self.side, self.side), coefficients.device)
        unpack(coefficients, volume[0])
        return volume


def pack(planes: Tensor, before: int = 0, after: int = 0) -> Tensor:
    """Return (z, i, j) as (group, i, j, lane), with zeros before and after along j."""
    slices, count, length = planes.shape
    groups = math.ceil(slices / LANES)
    if not planes.is_cpu:
        padded = torch.nn.functional.pad(planes, (before, after, 0, 0, 0, -slices % LANES))
        return padded.unflatten(0, (groups, LANES)).movedim(1, -1).contiguous()
    packed = arrays.empty((groups, count, before + length + after, LANES))
    threads.for_ranges(kernels.to_lanes, count, planes.numpy(), before, packed.numpy())
    return packed


def unpack(packed: Tensor, planes: Tensor, before: int = 0) -> None:
    """Undo `pack`, into `planes`."""
    slices, count, length = planes.shape
    if packed.is_cpu:
        threads.for_ranges(kernels.from_lanes, count, packed.numpy(), before, planes.numpy())
    else:
        planes.copy_(packed.movedim(-1, 1).flatten(0, 1)[:slices, :, before : before + length])
