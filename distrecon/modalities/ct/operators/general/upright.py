"""The distance-driven projector onto upright detectors, and its exact transpose.

It follows De Man and Basu, "Distance-driven projection and backprojection in three dimensions".
The shadows of a plane of voxels tile the detector at any magnification, so there is no moiré.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.ct.matrices import COLUMN, DEPTH, LEAST_DEPTH, ROW, Doubles, Matrices, Z
from distrecon.modalities.ct.operators.general import kernels
from distrecon.numerics import arrays, batches, devices, threads
from distrecon.numerics.kernels import Case, Kernel, added_to, random_inputs
from distrecon.numerics.simd import LANES

_MOST_BUNDLE = 16  # views that share one reading of the volume
_TERM_BYTES, _SHADOW_BYTES = (
    40,
    120,
)  # what torch holds for a term of a sum, and for a column's shadow


class Rays(NamedTuple):
    """The directions of the rays to all pixels. They are not of unit length."""

    normals: Doubles
    """For each (view, column), the normal (x, y) of the upright plane that holds its rays."""
    lengths: Tensor
    """Each ray's length as (view, row, column), if its level part is as long as that normal."""


@dataclass(frozen=True)
class UprightProjector:
    """The line integrals through a volume (x, y, z), in torch alone. Lengths are in voxels.

    Both directions gather, so they need no atomic sums on a GPU.
    """

    matrices: Matrices
    """They count voxels by their indices. Only the row depends on z, and it grows with it."""
    rows: int
    columns: int

    def forward(self, volume: Tensor) -> Tensor:
        """Return the frames (view, row, column)."""
        return self.shadows(volume).mul_(self._path_lengths(volume.device))

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        """Add the transpose of `forward` to `total`."""
        self.add_overlaps(self._path_lengths(frames.device).mul_(frames), total)

    def shadows(self, volume: Tensor) -> Tensor:
        """Return each pixel's sum of voxels, each times the area that its shadow covers there."""
        lines = arrays.empty((len(self.matrices) * self.columns, self.rows), volume.device)
        nearest, furthest = self._depths(volume)
        reach = max(float(self._reach(depth).max()) for depth in (nearest, furthest))
        taps = min(math.floor(2 * reach) + 1, max(volume.shape[:Z]))
        heights = min(math.ceil((furthest / self.matrices[:, ROW, Z]).max()) + 1, volume.shape[Z])
        line_bytes = max(volume.shape[:Z]) * taps * (_TERM_BYTES * self.rows + _SHADOW_BYTES)
        for some in batches.split(len(lines), line_bytes):
            lines[some] = self._summed_lines(volume, some, reach, taps, heights)
        return lines.view(-1, self.columns, self.rows).mT.contiguous()

    def add_overlaps(self, frames: Tensor, total: Tensor, gains: Doubles | None = None) -> None:
        """Add the transpose of `shadows` to `total`, times any gains for each (view, z)."""
        lines, device, nearest = frames.mT.contiguous(), total.device, self._depths(total)[0]
        widest = self._steepest.max(1) / (nearest - self._slopes)
        widths = min(math.ceil(np.where(widest > 0, widest, self.columns).max()) + 1, self.columns)
        heights = min(math.ceil((self.matrices[:, ROW, Z] / nearest).max()) + 1, self.rows)
        table, factors = devices.constant(self.matrices, device), self._gains(gains, total)
        views, z = (torch.arange(size, device=device) for size in factors.shape)
        columns = total.view(-1, len(z))
        for some in batches.split(
            len(columns), len(views) * (_TERM_BYTES * len(z) + _SHADOW_BYTES)
        ):
            place = torch.arange(some.start, some.stop, device=device)[:, None]
            left, right, bottom, height = _shadows(
                table, place // total.shape[1], place % total.shape[1]
            )
            low, height = (
                torch.addcmul(bottom[..., None], height[..., None], z).float(),
                height.float(),
            )
            for column, width in _covered(left, right - left, self.columns, widths):
                seen = _integrals(lines, views * self.columns + column, low, height, heights)
                columns[some] += seen.mul_(factors).mul_(width.float()[..., None]).sum(1)

    def rays(self, device: torch.device) -> Rays:
        """Return the rays of all pixels."""
        return Rays(self._normals, self._lengths(device))

    @functools.cached_property
    def _normals(self) -> Doubles:
        return self._normals_on(arrays.CPU).numpy()

    def _normals_on(self, device: torch.device) -> Tensor:
        table, columns = (
            devices.constant(self.matrices, device),
            torch.arange(self.columns, device=device),
        )
        return table[:, COLUMN, None, :Z] - columns[:, None] * table[:, DEPTH, None, :Z]

    def _lengths(self, device: torch.device) -> Tensor:
        table, normals = devices.constant(self.matrices, device), self._normals_on(device)
        row, column, depth = (table[:, part, None, :Z] for part in (ROW, COLUMN, DEPTH))
        scale, rows = table[:, ROW, Z, None, None], torch.arange(self.rows, device=device)[:, None]
        by_column = (_cross(normals, row)[:, None] / scale).float()
        by_row = (-rows * _cross(column, depth)[..., None] / scale).float()
        lengths = arrays.empty((len(table), self.rows, self.columns), device)
        level = normals.square().sum(2)[:, None].float()
        return torch.add(by_column, by_row, out=lengths).square_().add_(level).sqrt_()

    def _path_lengths(self, device: torch.device) -> Tensor:
        """Return how far each ray runs from one plane of voxels to the next."""
        steepest = self._normals_on(device).abs().amax(2)
        return self._lengths(device).mul_(steepest.reciprocal().float()[:, None])

    def _gains(self, gains: Doubles | None, total: Tensor) -> Tensor:
        if gains is None:
            return total.new_ones(()).expand(len(self.matrices), total.shape[Z])
        return total.new_tensor(gains).expand(len(self.matrices), total.shape[Z])

    def _summed_lines(
        self, volume: Tensor, some: slice, reach: float, taps: int, heights: int
    ) -> Tensor:
        """Return a range of all views' columns, from a few voxels in each plane that they cross."""
        (size_x, size_y, _), device = volume.shape, volume.device
        line = torch.arange(some.start, some.stop, device=device)
        table = devices.constant(self.matrices, device)[line // self.columns][:, None, None]
        column = (line % self.columns)[:, None, None]
        nx, ny, _, n0 = (table[..., COLUMN, :] - column[..., None] * table[..., DEPTH, :]).unbind(
            -1
        )
        by_y, plane = (
            nx.abs() >= ny.abs(),
            torch.arange(max(size_x, size_y), device=device)[:, None],
        )
        middle = -(n0 + ny.where(by_y, nx) * plane) / nx.where(by_y, ny)
        place = (middle - reach).ceil().clamp(0, len(plane)).long() + torch.arange(
            taps, device=device
        )
        x, y = place.where(by_y, plane), plane.where(by_y, place)
        left, right, bottom, height = _shadows(table, x, y)
        width = ((right - column).clamp(max=1) - (left - column).clamp(min=0)).clamp(min=0)
        area = (width * height * (x < size_x) * (y < size_y)).float()
        voxels = x.clamp(max=size_x - 1) * size_y + y.clamp(max=size_y - 1)
        low = (
            (torch.arange(self.rows, device=device) - bottom[..., None]) / height[..., None]
        ).float()
        sums = _integrals(volume, voxels, low, height.reciprocal().float(), heights)
        return sums.mul_(area[..., None]).sum((1, 2))

    def _depths(self, volume: Tensor) -> tuple[Doubles, Doubles]:
        """Return each view's least and greatest depth of a voxel that casts a shadow."""
        spans = self.matrices[:, DEPTH, :Z] * (np.array(volume.shape[:Z]) - 1)
        nearest, furthest = (
            (self.matrices[:, DEPTH, 3] + part.sum(1)).clip(LEAST_DEPTH)
            for part in (spans.clip(max=0), spans.clip(min=0))
        )
        return nearest, furthest

    def _reach(self, depths: Doubles) -> Doubles:
        """Return how far from a column's plane of rays a voxel can lie, and still shade it.

        That is half a pixel and half a voxel, and a little for the perspective between them.
        """
        depth, slope = depths[:, None], self._slopes[:, None]
        return (depth + self._steepest) / (2 * self._steepest - slope) * (1 + slope / depth)

    @functools.cached_property
    def _steepest(self) -> Doubles:
        """The larger component of each (view, column)'s normal."""
        return np.asarray(abs(self._normals).max(2))

    @property
    def _slopes(self) -> Doubles:
        """The most that the depth changes from one voxel to the next, in each view."""
        return np.asarray(abs(self.matrices[:, DEPTH, :Z]).max(1))


class NumbaProjector(UprightProjector):
    """The projector on the Numba kernels, for CPUs."""

    def shadows(self, volume: Tensor) -> Tensor:
        count, cores = len(self.matrices), torch.get_num_threads()
        lines, frames = self._blank_lines(), arrays.empty((count, self.rows, self.columns))
        bundles = min(cores * math.ceil(count / (cores * _MOST_BUNDLE)), count)
        given = volume.numpy(), self.matrices, self.rows, lines.numpy()
        edges = [count * bundle // bundles for bundle in range(bundles + 1)]
        threads.for_each(lambda span: kernels.project(*span, *given), [*itertools.pairwise(edges)])
        transpose(lines[..., LANES : LANES + self.rows], frames)
        return frames

    def add_overlaps(self, frames: Tensor, total: Tensor, gains: Doubles | None = None) -> None:
        lines, slices = self._blank_lines(), total.shape[Z]
        transpose(frames, lines[..., LANES : LANES + self.rows])
        padded = np.ones((len(lines), LANES * math.ceil(slices / LANES)), np.float32)
        padded[:, :slices] = 1 if gains is None else gains
        tiles = kernels.count_tiles(*total.shape[:Z])
        threads.for_ranges(
            kernels.back_project, tiles, lines.numpy(), self.matrices, padded, total.numpy()
        )

    def _blank_lines(self) -> Tensor:
        return arrays.zeros((len(self.matrices), self.columns, kernels.padded_length(self.rows)))


class FanProjector(UprightProjector):
    """The projector of one slice onto one row on a CPU, where all lanes but one would be empty."""

    def shadows(self, volume: Tensor) -> Tensor:
        lines = arrays.empty((len(self.matrices), self.columns))
        picture = volume.numpy().reshape(volume.shape[:Z])
        threads.for_ranges(kernels.project_fan, len(lines), picture, self.matrices, lines.numpy())
        return lines[:, None]

    def add_overlaps(self, frames: Tensor, total: Tensor, gains: Doubles | None = None) -> None:
        lines = np.pad(frames.numpy()[:, 0], ((0, 0), (0, 1)))
        lines *= 1 if gains is None else gains
        sums = lines.cumsum(1, np.float64) - lines
        picture = total.numpy().reshape(total.shape[:Z])
        threads.for_ranges(
            kernels.back_project_fan, len(picture), lines, sums, self.matrices, picture
        )


def projector_for(volume: Tensor, matrices: Matrices, rows: int, columns: int) -> UprightProjector:
    """Return the quickest projector for a volume of this shape, on its device."""
    build = KERNEL.on(volume.device)
    kind = FanProjector if build is NumbaProjector and rows == volume.shape[Z] == 1 else build
    return kind(np.ascontiguousarray(matrices), rows, columns)


def transpose(source: Tensor, target: Tensor) -> None:
    """Copy (n, i, j) into (n, j, i). Either may be a view with gaps."""
    if source.is_cpu and min(source.shape[1:]) > 1:
        threads.for_ranges(kernels.transpose, len(source), source.numpy(), target.numpy())
    else:
        target.copy_(source.transpose(1, 2))


def _shadows(table: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the left, right, lower edge and height of the shadows of voxels (x, y, 0).

    `table` holds matrices along its last two axes. Pixel k spans k to k + 1 here.
    """
    (rx, ry, rz, r0), (cx, cy, _, c0), (dx, dy, _, d0) = table.movedim((-2, -1), (0, 1))
    depth = d0 + dx * x + dy * y
    scale = 1 / depth.clamp(min=LEAST_DEPTH)
    middle = (c0 + cx * x + cy * y) * scale
    half = torch.maximum(abs(cx - middle * dx), abs(cy - middle * dy)) * scale / 2
    half *= depth > LEAST_DEPTH
    bottom = (r0 + rx * x + ry * y - rz / 2) * scale + 0.5
    return middle + 0.5 - half, middle + 0.5 + half, bottom, rz * scale


def _integrals(lines: Tensor, numbers: Tensor, low: Tensor, lengths: Tensor, taps: int) -> Tensor:
    """Return the integrals (…, span) of the lines with these numbers, over spans from `low` on."""
    size, total = lines.shape[-1], torch.zeros_like(low)
    for places, shares in _covered(low, lengths[..., None], size, taps):
        total.addcmul_(lines.take(places.add_(size * numbers[..., None])), shares)
    return total


def _covered(
    low: Tensor, lengths: Tensor, count: int, taps: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the pixels that these spans cover, one of each at a time, and by how much."""
    first = low.floor().clamp_(0, count)
    start, stop = low - first, (low + lengths).clamp_(max=count).sub_(first)
    for tap in range(taps):
        shares = stop.clamp(tap, tap + 1).sub_(start.clamp(tap, tap + 1)).clamp_(min=0)
        yield (first + tap).clamp_(max=count - 1).long(), shares


def _cross(first: Tensor, second: Tensor) -> Tensor:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _triton_projector() -> type[UprightProjector]:
    from distrecon.modalities.ct.operators.general.upright_triton import TritonProjector

    return TritonProjector


def _case(kind: type[UprightProjector], device: torch.device, is_large: bool) -> Case:
    side, slices, rows, columns, count = (
        (256, 256, 256, 256, 16) if is_large else (3, 131, 135, 5, 2)
    )
    turns, middle = 0.6 + 2.0 * np.arange(count), (side - 1) / 2
    across, along = (
        np.stack(each, 1)
        for each in [(np.cos(turns), np.sin(turns)), (-np.sin(turns), np.cos(turns))]
    )
    matrices = np.zeros((count, 3, 4))
    matrices[:, DEPTH, :Z], matrices[:, DEPTH, 3] = along / (3 * side), 1
    matrices[:, COLUMN, :Z], matrices[:, ROW, Z:] = 1.1 * across, (1.1, -0.55 * slices)
    matrices[:, ROW] += rows / 2 * matrices[:, DEPTH]
    matrices[:, COLUMN] += (columns / 2 - 0.8) * matrices[:, DEPTH]
    matrices[..., 3] -= middle * matrices[..., :Z].sum(2)
    b = kind(matrices, rows, columns)
    x, y = random_inputs(device, (side, side, slices), (count, rows, columns))
    operations = {
        "forward": lambda: b.forward(x),
        "adjoint": lambda: added_to(x, lambda total: b.add_adjoint(y, total)),
    }
    return Case(f"{slices} × {side} × {side} voxels, {count} views", operations)


KERNEL = Kernel[type[UprightProjector]](
    "cone beam", UprightProjector, NumbaProjector, _triton_projector, _case
)
