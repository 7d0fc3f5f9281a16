"""The energy of a field of experts, on one channel (z, y, x) in the prior's own unit.

Roth and Black, "Fields of Experts", with experts that pool their filters as in Osindero, Welling
and Hinton, "Topographic Product Models Applied to Natural Scene Statistics". On each level of a
pyramid, filters w of 3 × 3 × 3 voxels give each expert j the squared size

    s_j = Σ_c pooling[j, c]·(w_c ∗ x)²

and h(x) is the sum of convex[j]·(√(1 + s_j) − 1) + concave[j]·log(1 + s_j)/2 over all experts,
voxels and levels. Beyond the volume, its outermost voxels are repeated.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from distrecon.numerics import batches, devices
from distrecon.priors.long_voxels import interpolation
from distrecon.priors.protocols import WHOLE, Box
from distrecon.priors.variational.differences import Triple

TAPS = 27
BINOMIAL = 1 / 8, 3 / 8, 3 / 8, 1 / 8
"""The weights of the voxels 2i − 1 to 2i + 2, in voxel i of the next level."""

_NEARLY_CUBIC = 1.5
_CPU_BOX = 4, 16, 128  # the responses in such a box fit in a processor's cache
_VOXEL_BYTES = 400  # of the temporary arrays in `value`
_FREQUENCIES = 16  # along each axis, at which the largest curvature is sought


class Level(NamedTuple):
    """The experts on one level of the pyramid."""

    halved: tuple[int, ...]
    """The axes along which this level has half the voxels of the one before."""
    filters: Tensor
    """The filters as (filter, tap), with the taps in the order of (z, y, x)."""
    pooling: Tensor
    """The share of each filter's squared response in each expert, as (expert, filter)."""
    convex: Tensor
    concave: Tensor


def tensor_shapes(levels: int, filters: int, experts: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each trained tensor. All but the filters must not be negative."""
    return {
        "filters": (levels, filters, TAPS),
        "pooling": (levels, experts, filters),
        "convex": (levels, experts),
        "concave": (levels, experts),
    }


def fitted_levels(tensors: Mapping[str, Tensor], voxel_um: Triple) -> list[Level]:
    """Return the levels for voxels of this size, scaled so that h's curvature is at most 1.

    An axis is halved only once its voxels are among the shortest. Along a longer one, the filters
    see the volume as if it were interpolated to cubic voxels.
    """
    levels, sides = [], list(voxel_um)
    halved: tuple[int, ...] = ()
    for filters, *others in zip(*(tensors[name] for name in Level._fields[1:]), strict=True):
        z, y, x = (interpolation(min(sides) / side) for side in sides)
        levels.append(Level(halved, filters @ torch.kron(z, torch.kron(y, x)), *others))
        halved = tuple(axis for axis in range(3) if sides[axis] < _NEARLY_CUBIC * min(sides))
        sides = [side * (1 + (axis in halved)) for axis, side in enumerate(sides)]
    curvature = _largest_curvature(levels).clamp(min=1)
    return [
        level._replace(convex=level.convex / curvature, concave=level.concave / curvature)
        for level in levels
    ]


def value(levels: Sequence[Level], x: Tensor, core: Box = WHOLE) -> Tensor:
    """Return the sum of the terms of h(x) whose first voxel lies in `core`."""
    total = x.new_zeros((), dtype=torch.float64)
    spans = [range(size)[part] for size, part in zip(x.shape, core, strict=True)]
    sides = _CPU_BOX if x.is_cpu else _gpu_box(x)
    for level, values, voxels in _pyramid(levels, x):
        for axis in level.halved:
            spans[axis] = range(-(-spans[axis].start // 2), -(-spans[axis].stop // 2))
        for box in itertools.product(*map(_pieces, spans, sides)):
            sizes = level.pooling @ _responses(level, values, box).square()
            roots = (1 + sizes).sqrt()
            terms = level.convex @ (sizes / (1 + roots)) + level.concave @ roots.log()
            total = total + voxels * terms.sum()
    return total


def slope(levels: Sequence[Level], x: Tensor, direction: Tensor) -> Tensor:
    """Return ⟨∇h(x), direction⟩, which autograd can differentiate by the levels' tensors."""
    total, directions = x.new_zeros(()), (each for _, each, _ in _pyramid(levels, direction))
    for (level, values, voxels), changes in zip(_pyramid(levels, x), directions, strict=True):
        whole = [range(size) for size in values.shape]
        responses = _responses(level, values, whole)
        roots = (level.pooling @ responses.square() + 1).rsqrt()
        rises = roots * (level.pooling @ (responses * _responses(level, changes, whole)))
        total = total + voxels * (level.convex @ rises + level.concave @ (rises * roots)).sum()
    return total


def on_device(levels: Sequence[Level], device: torch.device) -> list[Level]:
    """Return the levels with their tensors on this device."""
    return [
        Level(halved, *(devices.constant(each.detach().numpy(), device) for each in tensors))
        for halved, *tensors in levels
    ]


def cell_voxels(level: Level, finer_shape: Sequence[int]) -> int:
    """Return how many voxels of the level before this one each of its voxels stands for."""
    return math.prod(min(finer_shape[axis], 2) for axis in level.halved)


def _pyramid(levels: Sequence[Level], x: Tensor) -> Iterator[tuple[Level, Tensor, int]]:
    """Yield each level with its values, and how many voxels of x one of those stands for."""
    voxels = 1
    for level in levels:
        voxels *= cell_voxels(level, x.shape)
        yield level, (x := halve(x, level.halved)), voxels


def _gpu_box(x: Tensor) -> tuple[int, int, int]:
    rows = batches.size(_VOXEL_BYTES * x.shape[2])
    return max(rows // x.shape[1], 1), rows, x.shape[2]


def _pieces(span: range, most: int) -> list[range]:
    return [span[first : first + most] for first in range(0, len(span), most)]


def _responses(level: Level, x: Tensor, box: Sequence[range]) -> Tensor:
    """Return the filters' responses in a box of x, as (filter, voxel)."""
    around = x[tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in box)]
    ends = [(span.start == 0, span.stop == size) for span, size in zip(box, x.shape, strict=True)]
    windows = functional.pad(around[None], [int(n) for end in ends[::-1] for n in end], "replicate")
    for axis, span in enumerate(box, start=1):
        windows = windows.unfold(axis, len(span), 1)
    return level.filters @ windows.reshape(TAPS, -1)


def halve(x: Tensor, axes: Sequence[int]) -> Tensor:
    """Return x smoothed, with every other voxel along these axes."""
    for axis in axes:
        size = x.shape[axis]
        firsts = torch.arange(-1, size - 1, 2, device=x.device)
        first, *others = ((firsts + tap).clamp(0, size - 1) for tap in range(len(BINOMIAL)))
        half = x.index_select(axis, first) * BINOMIAL[0]
        for weight, places in zip(BINOMIAL[1:], others, strict=True):
            half.add_(x.index_select(axis, places), alpha=weight)
        x = half
    return x


def _largest_curvature(levels: Sequence[Level]) -> Tensor:
    """Return a bound on the curvature of h, which is largest at a uniform volume."""
    radians = [torch.arange(_FREQUENCIES) * (math.tau / _FREQUENCIES)] * 3
    total, passed = torch.zeros(()), torch.ones(())
    for level in levels:
        for axis in level.halved:  # the bound allows for aliasing, and so has no square here
            gains = (radians[axis] / 2).cos().abs() ** 3
            passed = passed * gains.view([-1 if other == axis else 1 for other in range(3)])
            radians[axis] = 2 * radians[axis]
        z, y, x = (torch.exp(1j * torch.outer(each, torch.arange(3.0))) for each in radians)
        spectra = torch.kron(z, torch.kron(y, x)) @ level.filters.T.to(torch.complex64)
        shares = (level.convex + level.concave) @ level.pooling
        curvatures = (spectra.real.square() + spectra.imag.square()) @ shares
        total = total + passed * curvatures.view((_FREQUENCIES,) * 3)
    return total.max()
