"""The distance-driven projector of a parallel beam, and its exact transpose.

It follows De Man and Basu, "Distance-driven projection and backprojection in three
dimensions". A voxel's shadow is a box as wide as max(|cos θ|, |sin θ|), and each detector pixel
gets the share that it overlaps. Shadows tile the detector at every angle, so there is no moiré.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.ct.operators import projector_kernels as kernels
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector
from distrecon.modalities.ct.operators.projector_kernels import AFTER, BEFORE
from distrecon.numerics import arrays, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import LANES


@dataclass(frozen=True)
class Projector(ParallelProjector):
    """The projector in torch alone."""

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
        voxels = x.flatten(1, 2)
        for line, bins, shares in self._footprints(lines):
            line.index_add_(1, bins, voxels * (1 - shares)).index_add_(1, bins + 1, voxels * shares)

    def _back_project(self, lines: Tensor, total: Tensor) -> None:
        voxels = total.view(len(total), -1, self.basis.lanes)
        for line, bins, shares in self._footprints(lines):
            voxels += torch.lerp(line[:, bins], line[:, bins + 1], shares)

    def _footprints(self, lines: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield each view's line, each voxel's first bin, and the share that falls in the next."""
        y, x = (torch.arange(side, device=lines.device) for side in self.basis.shape[1:3])
        used = lines[..., : self.basis.lanes].unbind(1)
        for line, (cos, sin, corner, sharpness) in zip(used, self.views.tolist(), strict=True):
            places = corner + BEFORE - sin * y[:, None] + cos * x
            places[:, self.basis.side :] = 0  # spare voxels miss the detector
            places = places.flatten().clamp_(0, BEFORE + self.columns)
            bins = places.long()
            yield line, bins, ((places - bins - 0.5) * sharpness + 0.5).clamp_(0, 1)[:, None]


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
