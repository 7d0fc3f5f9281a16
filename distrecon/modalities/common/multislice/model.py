"""The multi-slice model of a whole scan, on the grid of its modality's linear model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Model, NonlinearOperator

Linear = TypeVar("Linear", bound=Model)

SMALL_PHASE = 0.02
"""A phase shift through the whole volume, in radians, up to which the frames are linear in it."""

_GROUP_PIXELS = 2**15  # enough for a step to outweigh Python's part in it


@dataclass(frozen=True)
class MultisliceModel(Model, Generic[Linear]):
    """A multi-slice model that shares its grid and its margins with a linear model."""

    linear: Linear
    build: Callable[[Linear, Sequence[int], torch.device], NonlinearOperator]

    @property
    def grid(self) -> Grid:
        return self.linear.grid

    @property
    def volume_shape(self) -> tuple[int, int, int, int]:
        return self.linear.volume_shape

    @property
    def finished_size(self) -> tuple[int, int]:
        return self.linear.finished_size

    @property
    def frame_pixels(self) -> int:
        return self.linear.frame_pixels

    @property
    def work(self) -> int:
        return self.linear.work

    @property
    def reach(self) -> int:
        return self.linear.reach

    def operator(self, frames: Sequence[int], device: torch.device) -> NonlinearOperator:
        return self.build(self.linear, frames, device)

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return self.linear.voxel_gain(frames)

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        return self.linear.by_direction(frames)

    def finish(self, volume: Tensor) -> Tensor:
        return self.linear.finish(volume)


def in_groups(frames: int, shape: tuple[int, int]) -> list[slice]:
    """Split so many frames of this shape into the groups that one thread propagates together.

    The groups do not depend on the number of threads, so neither does the result.
    """
    count = math.ceil(frames / max(_GROUP_PIXELS // math.prod(shape), 1))
    return [slice(frames * i // count, frames * (i + 1) // count) for i in range(count)]
