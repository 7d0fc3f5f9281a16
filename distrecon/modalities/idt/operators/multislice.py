"""The multi-slice model of an IDT scan, and one block's operator."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from distrecon.modalities.common.multislice.model import MultisliceModel
from distrecon.modalities.common.multislice.propagator import Propagator
from distrecon.modalities.common.multislice.sweep import Layers, Round, Sweep
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.operators.intensity import Back, IntensityOperator
from distrecon.numerics.sharding import SLICES, Sharding


class IdtMultisliceModel(MultisliceModel[BornModel]):
    """The multi-slice model, whose fields lie on the volume's grid."""

    @property
    def frame_pixels(self) -> int:
        return math.prod(self.volume_shape[2:])


class MultisliceOperator(IntensityOperator):
    """The operator that takes each LED's light through one slice after the other."""

    keeps_fields = True

    def _fields(self, x: Tensor) -> tuple[Tensor, Back]:
        born, communicator = self._born, self._born.communicator
        rows, columns = (slice(side.start, side.stop, born.upsample) for side in born.window)
        sweep = Sweep(
            communicator,
            len(self._frames),
            self._optics.shape,
            (rows, columns),
            born.on_camera_grid.shardings(communicator.size).frames,
            lambda group: Propagator.on(self._optics, self._tilts[group]),
            self.keeps_fields,
        )
        depths = Sharding.even(SLICES, born.geometry.z_um.count, communicator.size)
        layers = _Slices(x, depths, communicator.rank)
        fields, exits = sweep.forward(layers, x.device)
        return fields, functools.partial(sweep.back, layers, exits)


@dataclass(frozen=True)
class _Slices(Layers):
    """The layers of a sample that stands still: the slices that this worker holds."""

    x: Tensor
    depths: Sharding
    rank: int

    def fetch(self, groups: Round) -> list[Tensor]:
        return [self.x[:, :, None]] * len(groups[self.rank])

    def accumulators(self, layers: Sequence[Tensor], total: Tensor) -> list[Tensor]:
        return [total[:, :, None]] * len(layers)

    def add_gradients(self, groups: Round, gradients: list[Tensor], total: Tensor) -> None:
        """Add nothing, because the accumulators are views of `total`."""
