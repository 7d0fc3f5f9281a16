"""An upright detector through the axis, which stands in for one that leans.

Two detectors that one source shines on see the same rays, so their frames differ only by a
perspective warp. Virtual pixels are as large as voxels, and lie on the same lattice in every shard.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.ct.matrices import COLUMN, DEPTH, ROW, Doubles, Matrices, Z, moved
from distrecon.numerics import devices

_LEVEL = 1e-9
_WIDEST = 4  # times the real detector's longer side
_BICUBIC, _ZEROS = 2, 0  # torch's numbers for these modes


def are_upright(matrices: Matrices) -> bool:
    """Return whether every column of voxels falls along a column of pixels, with z as the rows."""
    return bool(abs(matrices[:, COLUMN:, Z]).max() < _LEVEL and matrices[:, ROW, Z].min() > _LEVEL)


@dataclass(frozen=True)
class VirtualDetectors:
    """The virtual detectors of some views, each of which faces its source."""

    matrices: Matrices
    shape: tuple[int, int]
    to_real: Doubles
    """For each view, the warp from a virtual pixel (row, column, 1) to the real one."""
    real_shape: tuple[int, int]

    @classmethod
    def covering(cls, real: Matrices, rows: range, whole: tuple[int, int]) -> Self:
        """Return those that cover these rows of a detector of the shape `whole`.

        The real matrices count points from the axis, and the rows from the first of `rows`.
        """
        row, column, depth = (real[:, part] for part in (ROW, COLUMN, DEPTH))
        through_axis = [
            part[:, :3] - part[:, 3:] / depth[:, 3:] * depth[:, :3] for part in (row, column)
        ]
        ray = np.cross(through_axis[1], through_axis[0])
        ray *= np.where((ray * depth[:, :3]).sum(1) < 0, -1, 1)[:, None]
        plane = np.zeros((len(real), 4, 3))
        plane[:, :Z, COLUMN] = ray[:, 1::-1] * [1, -1] / np.hypot(*ray[:, :Z].T)[:, None]
        plane[:, Z, ROW] = plane[:, 3, DEPTH] = 1
        to_virtual = _inverses(real @ plane)
        ends = (-2, len(rows) + 1), (-2 - rows.start, whole[0] + 1 - rows.start)
        (top, high), (left, wide) = (
            _extent(to_virtual, each, whole, part) for part, each in enumerate(ends)
        )
        matrices = moved(to_virtual @ real, -top, -left)
        matrices[:, COLUMN:, Z] = 0
        to_real = _inverses(moved(to_virtual, -top, -left))
        return cls(matrices, (high, wide), to_real, (len(rows), whole[1]))

    def onto_real(self, frames: Tensor) -> Tensor:
        """Return the real frames, interpolated from virtual ones."""
        return _sampled(frames, self._real_places(frames.device), "zeros")

    def transposed(self, frames: Tensor) -> Tensor:
        """Return the transpose of `onto_real`, applied to real frames."""
        like = frames.new_empty(len(frames), 1, *self.shape)
        spread: Tensor = torch.ops.aten.grid_sampler_2d_backward(
            frames[:, None],
            like,
            self._real_places(frames.device),
            _BICUBIC,
            _ZEROS,
            False,
            (True, False),
        )[0]
        return spread[:, 0]

    def from_real(self, frames: Tensor) -> Tensor:
        """Return the virtual frames, interpolated from real ones whose edges go on for ever."""
        places = _places(self.to_real, self.shape, self.real_shape, frames.device)
        return _sampled(frames, places, "border")

    def _real_places(self, device: torch.device) -> Tensor:
        return _places(_inverses(self.to_real), self.real_shape, self.shape, device)


def _inverses(warps: Doubles) -> Doubles:
    return np.asarray(np.linalg.inv(warps))


def _extent(
    to_virtual: Doubles, rows: tuple[int, int], whole: tuple[int, int], part: int
) -> tuple[Doubles, int]:
    """Return each view's first virtual row or column, and how many cover the real ones in all."""
    corners = np.array([(*each, 1) for each in itertools.product(rows, (-2, whole[1] + 1))]).T
    mapped = to_virtual @ corners
    places = mapped[:, part] / np.maximum(mapped[:, DEPTH], _LEVEL)
    middle = np.median(places, axis=1, keepdims=True)
    places = places.clip(middle - (reach := _WIDEST * max(whole) / 2), middle + reach)
    first = np.floor(places.min(1))
    return first, int((np.ceil(places.max(1)) - first).max()) + 1


def _places(
    warps: Doubles, shape: tuple[int, int], sampled: tuple[int, int], device: torch.device
) -> Tensor:
    """Return where the warps take the pixels of `shape`, as `grid_sample` counts in `sampled`."""
    scaled = moved(warps, 0.5, 0.5) * np.array([2 / sampled[0], 2 / sampled[1], 1])[:, None]
    parts = devices.constant(moved(scaled, -1, -1)[:, [COLUMN, ROW, DEPTH]], device, np.float32)
    rows, columns = (torch.arange(size, device=device)[:, None] for size in shape)
    by_row = rows * parts[:, None, :, ROW] + parts[:, None, :, DEPTH]
    mapped = by_row[:, :, None] + (columns * parts[:, None, :, COLUMN])[:, None]
    return mapped[..., :DEPTH] / mapped[..., DEPTH:].clamp(min=_LEVEL)


def _sampled(frames: Tensor, places: Tensor, beyond: str) -> Tensor:
    return torch.nn.functional.grid_sample(frames[:, None], places, "bicubic", beyond, False)[:, 0]
