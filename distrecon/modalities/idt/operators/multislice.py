"""The multi-slice model of an IDT scan, and one block's operator."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.propagator import Propagator
from distrecon.modalities.common.multislice.slices import Slices
from distrecon.modalities.common.multislice.sweep import Sweep
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.operators.intensity import Back, IntensityModel, IntensityOperator
from distrecon.modalities.idt.operators.low_frequencies import FACTOR, LowFrequencies
from distrecon.numerics.sharding import SLICES, Sharding
from distrecon.operators.protocols import Model

_LEAST_BAND = 0.9  # of the objective's NA


@dataclass(frozen=True)
class IdtMultisliceModel(IntensityModel):
    """The multi-slice model, whose fields lie on the volume's grid."""

    keeps_fields: bool = False
    coarsening: ClassVar[int] = 1

    @property
    def frame_pixels(self) -> int:
        return math.prod(self.volume_shape[2:])

    def operator(self, frames: Sequence[int], device: torch.device) -> "MultisliceOperator":
        return MultisliceOperator(self.linear, frames, device, self.keeps_fields, self.coarsening)

    def optional_bytes(self, block_frames: int) -> int:
        return 8 * block_frames * (self.volume_shape[1] + 2) * self.frame_pixels

    def with_optional_memory(self) -> Self:
        return replace(self, keeps_fields=True)

    def for_first_passes(self, frames: Sequence[int]) -> Model:
        g, sides = self.linear.geometry, self.volume_shape[2:]
        highest_na = g.wavelength_um / (2 * FACTOR * self.grid.voxel_um[1])
        is_enough = (
            highest_na >= _LEAST_BAND * g.objective_na and not g.is_dark_field[list(frames)].any()
        )
        if is_enough and not any(side % FACTOR for side in sides):
            return CoarseMultisliceModel(self.linear, self.build, keeps_fields=self.keeps_fields)
        return self


class CoarseMultisliceModel(IdtMultisliceModel):
    """The same with its fields on a coarser grid, for a quarter of the work.

    Light scatters many times mostly by small angles, which this grid still holds.
    """

    coarsening: ClassVar = FACTOR

    @property
    def basis(self) -> LowFrequencies:  # type: ignore[override]
        return LowFrequencies(super().basis)


class MultisliceOperator(IntensityOperator):
    """The operator that takes each LED's light through one slice after the other."""

    def __init__(
        self,
        born: BornModel,
        frames: Sequence[int],
        device: torch.device,
        keeps_fields: bool = False,
        coarsening: int = 1,
    ) -> None:
        super().__init__(born, frames, device)
        self._keeps_fields, self._coarsening = keeps_fields, coarsening

    def _fields(self, x: Tensor) -> tuple[Tensor, Back]:
        born, communicator, step = self._born, self._born.communicator, self._coarsening
        optics = self._optics._replace(
            shape=(x.shape[2], x.shape[3]), pixel=step * self._optics.pixel
        )
        rows, columns = (slice(side.start, side.stop, born.upsample) for side in born.window)

        def propagator(group: slice) -> Propagator:
            plain = Propagator.on(optics, self._tilts[group])
            return replace(plain, paths=plain.paths / step)

        sweep = Sweep(
            communicator,
            len(self._frames),
            optics.shape,
            (rows, columns),
            born.on_camera_grid.shardings(communicator.size).frames,
            propagator,
            self._keeps_fields,
            step,
        )
        depths = Sharding.even(SLICES, born.geometry.z_um.count, communicator.size)
        layers = Slices(x, depths, communicator.rank)
        fields, exits = sweep.forward(layers, x.device)
        return fields, functools.partial(sweep.back, layers, exits)
