"""The distance-driven projector of a parallel beam, and its exact transpose.

It follows De Man and Basu, "Distance-driven projection and backprojection in three
dimensions". A voxel's shadow is a box as wide as max(|cos θ|, |sin θ|), and each detector pixel
gets the share that it overlaps. Shadows tile the detector at every angle, so there is no moiré.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from distrecon.modalities.ct.operators import projector_kernels as kernels
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector
from distrecon.modalities.ct.operators.projector_kernels import AFTER, BEFORE
from distrecon.numerics import arrays, batches, devices, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.kernels import Case, Kernel, added_to, random_inputs
from distrecon.numerics.simd import LANES


@dataclass(frozen=True)
class Projector(ParallelProjector):
    """The projector in torch alone. Both directions are weighted sums of gathered values."""

    basis: LaneLayout

    @functools.cached_property
    def views(self) -> Floats:
        """For each view: cos θ, sin θ, the column of voxel (0, 0), and 1 / a shadow's width."""
        cos, sin = np.cos(self.angles_rad), np.sin(self.angles_rad)
        corner = self.centre - (self.basis.side - 1) / 2 * (cos - sin)
        sharpness = 1 / np.maximum(abs(cos), abs(sin))
        return np.stack([cos, sin, corner, sharpness], 1).astype(np.float32)

    def forward(self, x: Tensor) -> Tensor:
        lines = arrays.zeros(self._lines_shape, x.device)
        self._project(x, lines)
        frames = arrays.empty(self.frames_shape, x.device)
        self.basis.unpack(lines, frames.transpose(0, 1), BEFORE)
        return frames

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        lines = self.basis.pack(frames.transpose(0, 1), self._lines_shape, BEFORE)
        self._back_project(lines, total)

    @property
    def _lines_shape(self) -> tuple[int, ...]:
        return self.basis.groups, len(self.views), BEFORE + self.columns + AFTER, LANES

    def _project(self, x: Tensor, lines: Tensor) -> None:
        """Sum each pixel from the three nearest voxels in each row or column that it crosses."""
        (groups, side, pitch, lanes), views = x.shape, devices.constant(self.views, x.device)
        voxels = x.permute(1, 2, 0, 3).reshape(side * pitch, -1)
        columns, crossed = (torch.arange(size, device=x.device) for size in (self.columns, side))
        taps, crossed = torch.arange(-1, 2, device=x.device), crossed[:, None]

        def project(some: slice, pixels: slice) -> Tensor:
            cos, sin, corner, sharpness = views[some].T[..., None, None, None]
            by_rows = cos.abs() >= sin.abs()
            along, across = cos.where(by_rows, -sin), (-sin).where(by_rows, cos)
            start = corner - columns[pixels, None, None] + across * crossed
            near = (start / -along).round_() + taps
            shares = start.addcmul(along, near).abs_().sub_(0.5).mul_(-sharpness).add_(0.5)
            shares.clamp_(0, 1).masked_fill_((near < 0) | (near >= side), 0)
            places = near.clamp_(0, side - 1).long().mul_(torch.where(by_rows, 1, pitch))
            places += crossed * torch.where(by_rows, pitch, 1)
            return _weighted_sums(voxels, places.flatten(2), shares.flatten(2))

        seen, pixel_bytes = lines[:, :, BEFORE:-AFTER, :lanes], 64 * side + 4 * voxels.shape[1]
        for some in batches.split(len(views), pixel_bytes * self.columns):
            for pixels in batches.split(self.columns, pixel_bytes):
                sums = project(some, pixels).unflatten(-1, (groups, lanes))
                seen[:, some, pixels] = sums.movedim(2, 0)

    def _back_project(self, lines: Tensor, total: Tensor) -> None:
        """Add to each voxel the two pixels that its shadow meets in each view."""
        (groups, side, _, lanes), device = total.shape, total.device
        pixels = lines[..., :lanes].permute(1, 2, 0, 3).reshape(-1, groups * lanes)
        cos, sin, corner, sharpness = devices.constant(self.views, device).T
        index = torch.arange(side, device=device)[:, None]
        firsts = lines.shape[2] * torch.arange(len(cos), device=device)

        def back_project(rows: slice) -> Tensor:
            places = corner + BEFORE - sin * index[rows, None] + cos * index
            bins = places.clamp_(0, BEFORE + self.columns).long()
            shares = places.sub_(bins).sub_(0.5).mul_(sharpness).add_(0.5).clamp_(0, 1)
            bins = torch.cat([bins.add_(firsts), bins + 1], -1)
            return _weighted_sums(pixels, bins, torch.cat([1 - shares, shares], -1))

        for rows in batches.split(side, side * (36 * len(cos) + 4 * groups * lanes)):
            total[:, rows, :side] += back_project(rows).unflatten(-1, (groups, lanes)).movedim(2, 0)


def _weighted_sums(table: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    """Return Σ_k weights[i, j, k]·table[places[i, j, k]], without holding the terms."""
    sums = embedding_bag(
        places.flatten(0, 1), table, mode="sum", per_sample_weights=weights.flatten(0, 1)
    )
    return sums.view(*places.shape[:2], -1)


class NumbaProjector(Projector):
    """The projector on the Numba kernels, for CPUs."""

    def _project(self, x: Tensor, lines: Tensor) -> None:
        # Threads share out groups and bundles of views, so each needs as many as the others.
        count, cores = len(self.views), torch.get_num_threads()
        unit = cores // math.gcd(cores, len(x))
        bundle = math.ceil(count / (unit * math.ceil(count / (unit * kernels.BUNDLE))))
        tasks = len(x) * math.ceil(count / bundle)
        threads.for_ranges(kernels.project, tasks, x.numpy(), self.views, bundle, lines.numpy())

    def _back_project(self, lines: Tensor, total: Tensor) -> None:
        tasks = len(total) * math.ceil(self.basis.side / kernels.TILE_ROWS)
        threads.for_ranges(kernels.back_project, tasks, lines.numpy(), self.views, total.numpy())


class SliceProjector(Projector):
    """The projector of a single slice on a CPU, where all lanes but one would be empty.

    Its lines have one lane, and are filled up to whole bundles with views that stay blank.
    """

    def forward(self, x: Tensor) -> Tensor:
        lines, bundles = self._blank_lines(), len(self._bundled) // kernels.SLICE_BUNDLE
        threads.for_ranges(
            kernels.project_slice, bundles, x.numpy()[0, ..., 0], self._bundled, lines
        )
        return torch.from_numpy(lines[: len(self.views), None, BEFORE:-AFTER].copy())

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        lines, picture = self._blank_lines(), total.numpy()[0, ..., 0]
        lines[: len(self.views), BEFORE:-AFTER] = frames.numpy()[:, 0]
        threads.for_ranges(kernels.back_project_slice, len(picture), lines, self._bundled, picture)

    @functools.cached_property
    def _bundled(self) -> Floats:
        return np.pad(self.views, ((0, -len(self.views) % kernels.SLICE_BUNDLE), (0, 0)), "edge")

    def _blank_lines(self) -> Floats:
        return np.zeros((len(self._bundled), BEFORE + self.columns + AFTER), np.float32)


def _numba_projector(basis: LaneLayout, *others: Any) -> Projector:
    return (SliceProjector if basis.slices == 1 else NumbaProjector)(basis, *others)


def _triton_projector() -> type[Projector]:
    from distrecon.modalities.ct.operators.projector_triton import TritonProjector

    return TritonProjector


def _case(build: Callable[..., Projector], device: torch.device, is_large: bool) -> Case:
    slices, side, columns, count = (64, 512, 512, 32) if is_large else (17, 33, 35, 2)
    basis, angles = LaneLayout(slices, side), 0.3 + 2.0 * np.arange(count)
    volume, y = random_inputs(device, (1, slices, side, side), (count, slices, columns))
    b, x = (
        build(basis, tuple(range(count)), angles, columns / 2 - 1.2, columns),
        basis.analyse(volume),
    )
    operations = {
        "forward": lambda: b.forward(x),
        "adjoint": lambda: added_to(x, lambda total: b.add_adjoint(y, total)),
    }
    return Case(f"{slices} × {side} × {side} voxels, {count} views", operations)


KERNEL = Kernel[Callable[..., Projector]](
    "parallel beam", Projector, _numba_projector, _triton_projector, _case
)
