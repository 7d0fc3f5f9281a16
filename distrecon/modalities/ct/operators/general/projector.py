"""The projector of any views, for a whole volume or for one worker's slices of it."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.ct import matrices
from distrecon.modalities.ct.matrices import Doubles, Matrices, Z
from distrecon.modalities.ct.operators.general.upright import (
    UprightProjector,
    projector_for,
    transpose,
)
from distrecon.modalities.ct.operators.general.virtual_detector import (
    VirtualDetectors,
    are_upright,
)
from distrecon.modalities.ct.operators.preconditioner import RampPreconditioned
from distrecon.numerics import arrays, devices
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.sharding import Sharding

_STEEPEST = 0.75  # the sine of a ray's slope; a steeper one would skip voxels


@dataclass(frozen=True)
class ColumnLayout:
    """The `Basis` that turns (1, z, y, x) into (x, y, z)."""

    shape: tuple[int, ...]

    def analyse(self, volume: Tensor) -> Tensor:
        return _reversed_axes(volume[0])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return _reversed_axes(coefficients)[None]


def _reversed_axes(values: Tensor) -> Tensor:
    result = arrays.empty(values.shape[::-1], values.device)
    transpose(values.detach().transpose(0, 1), result.transpose(0, 1))
    return result


class Placement(NamedTuple):
    """Where the voxels and the pixels that a worker holds lie, within those of the scan."""

    corner: Doubles
    """The place (x, y, z) of its first voxel."""
    side: int
    detector: tuple[int, int]
    """The rows and the columns of the cropped and binned frames."""
    first_row: int
    """Where among those the rows begin that the model uses."""
    held: Sharding
    """Which of the model's rows each worker holds."""
    crossed: Sharding
    """Which of them see each worker's slices. These ranges overlap."""
    communicator: Communicator

    @property
    def rows(self) -> range:
        """The detector's rows that see this worker's slices."""
        own = self.communicator.own(self.crossed)
        return range(self.first_row + own.start, self.first_row + own.stop)

    def gathered(self, frames: Tensor) -> Tensor:
        """Return `rows` of the frames, given the rows that this worker holds."""
        return self.communicator.reshard(frames, self.held, self.crossed)


class Part(NamedTuple):
    """Some views, as the upright projector takes them."""

    views: NDArray[np.intp]
    order: list[int]
    """The volume's axes, with the one that stands upright last."""
    matrices: Matrices
    """They count points from the volume's middle, along the axes in that order."""
    shape: tuple[int, int]
    virtual: VirtualDetectors | None

    def projector(self, volume: Tensor, corner: Doubles) -> UprightProjector:
        """Return the projector for a volume with its axes in order, and this first voxel."""
        return projector_for(
            volume, matrices.from_corner(self.matrices, corner[self.order]), *self.shape
        )


@dataclass(frozen=True)
class GeneralProjector(RampPreconditioned):
    """The line integrals of some views. Lengths are in voxels."""

    frames: tuple[int, ...]
    """The views' indices in the scan."""
    matrices: Matrices
    """Their matrices, for the cropped and binned frames."""
    placement: Placement

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        place = self.placement
        return len(self.frames), len(place.communicator.own(place.held)), place.detector[1]

    @property
    def usual_gain(self) -> float:
        return float(self.placement.side)

    def forward(self, x: Tensor) -> Tensor:
        place, pieces = self.placement, []
        for part in self._parts:
            volume = x.permute(part.order).contiguous()
            seen = part.projector(volume, place.corner).forward(volume)
            pieces.append(part.virtual.onto_real(seen) if part.virtual else seen)
        if len(pieces) > 1:
            order = np.concatenate([part.views for part in self._parts]).argsort()
            pieces = [torch.cat(pieces)[devices.constant(order, x.device)]]
        return place.communicator.summed(pieces[0], place.crossed, place.held)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        frames = self.placement.gathered(frames)
        for part in self._parts:
            seen = frames
            if len(self._parts) > 1:
                seen = frames[devices.constant(part.views, frames.device)]
            seen = part.virtual.transposed(seen) if part.virtual else seen
            with in_order(total, part.order) as volume:
                part.projector(volume, self.placement.corner).add_adjoint(seen, volume)

    def part(self, views: NDArray[np.intp], axis: int) -> Part:
        """Return these of its views, with this axis of the volume upright."""
        place, order = self.placement, matrices.with_last(axis)
        real = matrices.moved(self.matrices[views][..., [*order, 3]], -place.rows.start, 0)
        if are_upright(real):
            return Part(views, order, real, (len(place.rows), place.detector[1]), None)
        virtual = VirtualDetectors.covering(real, place.rows, place.detector)
        return Part(views, order, virtual.matrices, virtual.shape, virtual)

    @functools.cached_property
    def _parts(self) -> list[Part]:
        rows, columns = self.placement.detector
        slopes = abs(matrices.rays_at(self.matrices, (rows - 1) / 2, (columns - 1) / 2))
        axes = np.where(slopes[:, Z] > _STEEPEST, slopes.argmin(1), Z)
        return [self.part(np.flatnonzero(axes == axis), axis) for axis in np.unique(axes).tolist()]


@contextlib.contextmanager
def in_order(total: Tensor, order: list[int]) -> Iterator[Tensor]:
    """Yield a contiguous volume with its axes in this order, which adds to `total`."""
    if (view := total.permute(order)).is_contiguous():
        yield view
    else:
        yield (added := arrays.zeros(view.shape, total.device))
        view += added
