"""The distance-driven projector onto upright detectors, and its exact transpose.

It follows De Man and Basu, "Distance-driven projection and backprojection in three dimensions".
The shadows of a plane of voxels tile the detector at any magnification, so there is no moiré.
"""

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
from distrecon.numerics import arrays, threads
from distrecon.numerics.simd import LANES

_MOST_BUNDLE = 16  # views that share one reading of the volume


class Rays(NamedTuple):
    """The directions of the rays to all pixels. They are not of unit length."""

    normals: Doubles
    """For each (view, column), the normal (x, y) of the upright plane that holds its rays."""
    lengths: Tensor
    """Each ray's length as (view, row, column), if its level part is as long as that normal."""


@dataclass(frozen=True)
class UprightProjector:
    """The line integrals through a volume (x, y, z), in torch alone. Lengths are in voxels."""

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
        frames = arrays.zeros((len(self.matrices), self.rows * self.columns), volume.device)
        for view, pixels, areas in self._overlaps(volume):
            frames[view].index_add_(0, pixels.flatten(), (areas * volume).flatten())
        return frames.view(-1, self.rows, self.columns)

    def add_overlaps(self, frames: Tensor, total: Tensor, gains: Doubles | None = None) -> None:
        """Add the transpose of `shadows` to `total`, times any gains for each (view, z)."""
        for view, pixels, areas in self._overlaps(total):
            share = areas * frames[view].flatten()[pixels]
            total += share if gains is None else share * total.new_tensor(gains[view])

    def rays(self, device: torch.device) -> Rays:
        """Return the rays of all pixels."""
        row, column, depth = (self.matrices[:, part, None, :Z] for part in (ROW, COLUMN, DEPTH))
        normals = column - np.arange(self.columns)[:, None] * depth
        rises = (
            _cross(normals, row)[:, None],
            -np.arange(self.rows)[:, None] * _cross(column, depth)[..., None],
        )
        scale = self.matrices[:, ROW, Z, None, None]
        by_column, by_row, level = (
            torch.from_numpy(each).to(device, torch.float32)
            for each in (rises[0] / scale, rises[1] / scale, np.square(normals).sum(2)[:, None])
        )
        lengths = arrays.empty((len(self.matrices), self.rows, self.columns), device)
        return Rays(
            normals, torch.add(by_column, by_row, out=lengths).square_().add_(level).sqrt_()
        )

    def _path_lengths(self, device: torch.device) -> Tensor:
        """Return how far each ray runs from one plane of voxels to the next."""
        normals, lengths = self.rays(device)
        return lengths.mul_(lengths.new_tensor(1 / abs(normals).max(2))[:, None])

    def _overlaps(self, volume: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield a view, one pixel for each voxel, and the area that the voxel covers of it."""
        x, y, z = (torch.arange(size, device=volume.device).double() for size in volume.shape)
        x, y = x[:, None, None], y[:, None]
        for view, ((rx, ry, rz, r0), (cx, cy, _, c0), (dx, dy, _, d0)) in enumerate(self.matrices):
            depth = d0 + dx * x + dy * y
            scale = 1 / depth.clamp(min=LEAST_DEPTH)
            column, row = (c0 + cx * x + cy * y) * scale, (r0 + rx * x + ry * y + rz * z) * scale
            width = torch.maximum(abs(cx - column * dx), abs(cy - column * dy)) * scale
            across = list(_covered(column, width * (depth > LEAST_DEPTH), self.columns))
            for (rows, heights), (columns, widths) in itertools.product(
                _covered(row, rz * scale, self.rows), across
            ):
                yield view, rows * self.columns + columns, heights * widths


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
    on_cpu = FanProjector if rows == volume.shape[Z] == 1 else NumbaProjector
    kind = on_cpu if volume.is_cpu else UprightProjector
    return kind(np.ascontiguousarray(matrices), rows, columns)


def transpose(source: Tensor, target: Tensor) -> None:
    """Copy (n, i, j) into (n, j, i). Either may be a view with gaps."""
    if source.is_cpu and min(source.shape[1:]) > 1:
        threads.for_ranges(kernels.transpose, len(source), source.numpy(), target.numpy())
    else:
        target.copy_(source.transpose(1, 2))


def _covered(middles: Tensor, sizes: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the pixels that these spans cover, one of each at a time, and by how much."""
    low, high = ((middles + 0.5 + side * sizes / 2).clamp(0, count) for side in (-1, 1))
    for step in range(min(math.ceil(sizes.max()) + 1, count)):
        pixel = low.floor() + step
        share = torch.minimum(high, pixel + 1) - torch.maximum(low, pixel)
        yield pixel.long().clamp(max=count - 1), share.clamp(min=0).float()


def _cross(first: Doubles, second: Doubles) -> Doubles:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
