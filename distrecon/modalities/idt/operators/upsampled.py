"""The Born model on a grid that is finer than the camera's. Each pixel samples one voxel."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.operators.born_operator import BornOperator
from distrecon.operators.factors import Factors
from distrecon.operators.protocols import Model, PreconditionedOperator, Window

_DAMPING = 0.3
_GAMMA = 0.3  # of the usual one, which would outrun the inexact proximal steps


@dataclass(frozen=True)
class UpsampledBornModel(BornModel):
    """The Born model with `upsample` voxels along each side of a pixel. The first lies under it."""

    @functools.cached_property
    def on_camera_grid(self) -> BornModel:
        return BornModel(self.geometry, self.region, self.periodic)

    @property
    def frame_pixels(self) -> int:
        return self.on_camera_grid.frame_pixels

    @property
    def most_shards(self) -> int:
        return 0

    def operator(self, frames: Sequence[int], device: torch.device) -> "SampledOperator":  # type: ignore[override]
        whole, size = super().operator(frames, device), math.ceil(len(frames) / self.upsample**2)
        starts = range(0, len(frames), size)
        parts = [dataclasses.replace(whole, leds=whole.leds[n : n + size]) for n in starts]
        gain = self.on_camera_grid.voxel_gain(frames) ** 2 * self.geometry.z_um.count / len(frames)
        coarse = self.on_camera_grid.operator(frames, device)
        return SampledOperator(parts, coarse, self.upsample, gain / self.upsample**2)

    normal_equations = Model.normal_equations  # type: ignore[assignment]

    def factors(self, frames: Sequence[int]) -> Factors:
        return Factors(gamma=_GAMMA)

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return self.on_camera_grid.voxel_gain(frames) / self.upsample**2


@dataclass(frozen=True)
class SampledOperator(PreconditionedOperator):
    """Every `step`-th pixel of the fine frames."""

    copies: ClassVar = 2

    parts: Sequence[BornOperator]
    """The fine operators of a few frames each, which together take as much memory as a block."""
    coarse: BornOperator
    step: int
    gain: float

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return self.coarse.frames_shape

    @property
    def visible(self) -> Window:
        return self.coarse.visible

    @property
    def usual_gain(self) -> float:
        return self.gain

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self._samples(part.forward(x)).clone() for part in self.parts])

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        for part, own in zip(self.parts, frames.split(len(self.parts[0].leds)), strict=True):
            self._samples(fine := frames.new_zeros(part.frames_shape)).copy_(own)
            part.add_adjoint(fine, total)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        # The damping stands for the aliased frequencies, which the coarse operator lacks.
        damping = 1 + _DAMPING * gamma * self.gain
        shrunk = self.coarse.shrunk(frames, gamma / (damping * self.step**2), self.coarse.passband)
        return shrunk.div_(damping)

    def _samples(self, fine: Tensor) -> Tensor:
        return fine[:, :: self.step, :: self.step]
