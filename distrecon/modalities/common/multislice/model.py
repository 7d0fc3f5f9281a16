"""The multi-slice model of a whole scan, on the grid of its modality's linear model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from distrecon.feedback import Doubt
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.sharding import SLICES, Sharding, Shardings
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Model, PredictingOperator, Traffic

Linear = TypeVar("Linear", bound=Model)

SMALL_PHASE = 0.02
"""A phase shift through the whole volume, in radians, up to which the frames are linear in it."""


@dataclass(frozen=True)
class MultisliceModel(Model, Generic[Linear]):
    """A multi-slice model that shares its grid and its margins with a linear model."""

    linear: Linear
    build: Callable[[Linear, Sequence[int], torch.device], PredictingOperator]
    rotates: bool = False
    """Whether each frame meets layers of its own, which shards must then send to each other."""

    @property
    def grid(self) -> Grid:
        return self.linear.grid

    @property
    def volume_shape(self) -> tuple[int, int, int, int]:
        return self.linear.volume_shape

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        return self.linear.finished_box

    @property
    def frame_pixels(self) -> int:
        return self.linear.frame_pixels

    @property
    def work(self) -> int:
        return self.linear.work

    @property
    def reach(self) -> int:
        return self.linear.reach

    @property
    def communicator(self) -> Communicator:  # type: ignore[override]
        return self.linear.communicator

    @property
    def basis(self) -> "WholeSlices":
        shardings = self.shardings(self.communicator.size)
        shape = shardings.kept_volume.shape(self.volume_shape, self.communicator.rank)
        return WholeSlices(shape, self.communicator, shardings)

    @property
    def most_shards(self) -> int:
        return self.linear.most_shards

    def shardings(self, workers: int) -> Shardings:
        slices = Sharding.even(SLICES, self.volume_shape[1], workers)
        return self.linear.shardings(workers)._replace(kept_volume=slices)

    def traffic(self, workers: int) -> Traffic:
        # The way back sends twice as much as the way forward, so a pass counts one and a half.
        transpose = 4 * math.prod(self.volume_shape) * (1 - 1 / workers)
        field = 4 * self.frame_pixels * (1 if self.rotates else 2)
        frame = 1.5 * (field * (workers - 1) + self.rotates * transpose) + field * (1 - 1 / workers)
        return Traffic(0 if self.rotates else transpose, frame)

    def on_shard(self, communicator: Communicator) -> Self:
        return replace(self, linear=self.linear.on_shard(communicator))

    def operator(self, frames: Sequence[int], device: torch.device) -> PredictingOperator:
        return self.build(self.linear, frames, device)

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return self.linear.voxel_gain(frames)

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        return self.linear.by_direction(frames)

    def doubt(self, finished: Tensor) -> Doubt | None:
        return self.linear.doubt(finished)

    def constrain(self, volume: Tensor) -> Tensor:
        return self.linear.constrain(volume)

    def finish(self, volume: Tensor) -> Tensor:
        return self.linear.finish(volume)


@dataclass(frozen=True)
class WholeSlices:
    """The `Basis` that only moves voxels between the workers, so that each holds whole slices."""

    shape: tuple[int, ...]
    communicator: Communicator
    shardings: Shardings

    def analyse(self, volume: Tensor) -> Tensor:
        source, target = self.shardings.volume, self.shardings.kept_volume
        return self.communicator.reshard(volume, source, target).contiguous()

    def synthesise(self, coefficients: Tensor) -> Tensor:
        source, target = self.shardings.kept_volume, self.shardings.volume
        volume = self.communicator.reshard(coefficients, source, target)
        return volume.clone() if volume is coefficients else volume
