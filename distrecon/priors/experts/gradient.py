"""The gradient of a field of experts' energy, in torch and in Numba, and the choice among all."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from distrecon.numerics import batches, devices
from distrecon.numerics.arrays import Floats
from distrecon.numerics.kernels import Case, Kernel, added_to, random_inputs
from distrecon.priors.experts import energy, kernels
from distrecon.priors.experts.energy import TAPS, Level
from distrecon.priors.experts.weights import ExpertWeights

AddGradient = Callable[[Tensor, float, Tensor], None]
"""add_gradient(x, factor, total) adds factor·∇h(x) to `total`, for channels (…, z, y, x)."""
GradientBuilder = Callable[[Sequence[Level], Tensor], AddGradient]
"""Given the levels and a tensor, it returns the gradient for that shape and device."""


class Gradient:
    """An `AddGradient` in plain torch.

    A level is padded and flattened. Each tap of a filter then lies at a fixed distance, and any
    range of the voxels can be a batch.
    """

    def __init__(self, levels: Sequence[Level], like: Tensor) -> None:
        self._levels = energy.on_device(levels, like.device)

    def __call__(self, x: Tensor, factor: float, total: Tensor) -> None:
        total += self._from_level(0, x.reshape(-1, *x.shape[-3:]), factor).view(total.shape)

    def _from_level(self, number: int, x: Tensor, factor: float) -> Tensor:
        """Return the gradient of this level's terms and of all coarser ones."""
        gradient = self._of_level(self._levels[number], x, factor)
        for coarser in self._levels[number + 1 : number + 2]:
            sides = x.shape[1:]
            tables = {a + 1: devices.resident(_halving(sides[a]), x.device) for a in coarser.halved}
            for axis, table in tables.items():
                x = _along(axis, table, x)
            x = self._from_level(number + 1, x, factor * energy.cell_voxels(coarser, sides))
            for axis, table in tables.items():
                x = _along(axis, table.T, x)
            gradient += x
        return gradient

    def _of_level(self, level: Level, x: Tensor, factor: float) -> Tensor:
        padded = functional.pad(x, (1,) * 6, "replicate").contiguous()
        gains, sums = torch.zeros_like(padded), torch.zeros_like(padded)
        gains[:, 1:-1, 1:-1, 1:-1].fill_(factor)
        strides = math.prod(padded.shape[2:]), padded.shape[3], 1
        flat = [each.view(-1) for each in (padded, gains, sums)]
        for batch in batches.split(padded.numel() - 2 * sum(strides), self._voxel_bytes(level)):
            reached = slice(batch.start, batch.stop + 2 * sum(strides))
            self._add_terms(level, strides, *(each[reached] for each in flat))
        for axis in (1, 2, 3):  # the padding repeats the faces
            sums.select(axis, 1).add_(sums.select(axis, 0))
            sums.select(axis, -2).add_(sums.select(axis, -1))
            sums = sums.narrow(axis, 1, sums.shape[axis] - 2)
        return sums

    def _voxel_bytes(self, level: Level) -> int:
        return 8 * (len(level.filters) + max(TAPS, len(level.filters)))

    def _add_terms(
        self, level: Level, strides: Sequence[int], x: Tensor, gains: Tensor, total: Tensor
    ) -> None:
        """Add the gradient of the terms whose windows lie in x, each times its middle's gain."""
        count = len(x) - 2 * (reach := sum(strides))
        responses = level.filters @ x.as_strided((3, 3, 3, count), (*strides, 1)).reshape(TAPS, -1)
        roots = (level.pooling @ responses.square()).add_(1).rsqrt_()
        roots *= torch.addcmul(level.convex[:, None], level.concave[:, None], roots)
        responses *= level.pooling.T @ roots.mul_(gains[reach : reach + count])
        starts = itertools.product(*(range(0, 3 * stride, stride) for stride in strides))
        for start, tap in zip(map(sum, starts), level.filters.T @ responses, strict=True):
            total[start : start + count] += tap


@functools.cache
def _halving(size: int) -> Floats:
    """Return the matrix that halves an axis of a patch."""
    return energy.halve(torch.eye(size), [0]).numpy()


def _along(axis: int, matrix: Tensor, x: Tensor) -> Tensor:
    return (x.movedim(axis, -1) @ matrix.T).movedim(-1, axis)


def _numba_gradient(levels: Sequence[Level], like: Tensor) -> AddGradient:
    gradient = kernels.Gradient(levels, sides := like.shape[-3:])

    def add(x: Tensor, factor: float, total: Tensor) -> None:
        for channel, sums in zip(x.view(-1, *sides), total.view(-1, *sides), strict=True):
            gradient.add(channel.numpy(), factor, sums.numpy())

    return add


def _triton_gradient() -> GradientBuilder:
    from distrecon.priors.experts.gradient_triton import TritonGradient

    return TritonGradient


def _case(build: GradientBuilder, device: torch.device, is_large: bool) -> Case:
    shape = (1, 64, 160, 320) if is_large else (2, 3, 5, 7)
    x, start = random_inputs(device, shape, shape)
    add = build(energy.fitted_levels(ExpertWeights.read(None).state, (2.0, 1.0, 1.0)), x)
    operations = {"gradient": lambda: added_to(start, lambda total: add(x, 30.0, total))}
    return Case(f"{' × '.join(map(str, shape[1:]))} voxels", operations)


KERNEL = Kernel[GradientBuilder]("foe", Gradient, _numba_gradient, _triton_gradient, _case)


def gradient_of(levels: Sequence[Level], like: Tensor) -> AddGradient:
    """Return the gradient for contiguous channels of this shape and device."""
    return KERNEL.on(like.device)(levels, like)
