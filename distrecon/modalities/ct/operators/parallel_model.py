"""The parallel-beam model of a whole scan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.rotation import shares_rad
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators import fourier_projector
from distrecon.modalities.ct.operators.ct_model import CHANNELS, CtModel
from distrecon.modalities.ct.operators.fbp import FilteredBackProjection
from distrecon.modalities.ct.operators.fourier_projector import (
    FinufftProjector,
    FourierProjector,
    SquareSlices,
)
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector, SliceBasis
from distrecon.modalities.ct.operators.projector import KERNEL
from distrecon.modalities.ct.options import ParallelOptions
from distrecon.numerics.row_filters import without_gaps
from distrecon.numerics.sharding import as_slice
from distrecon.numerics.simd import LANES
from distrecon.operators.factors import MISSING_WEDGE, Factors
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Window

# With all views in each iteration, these reach the quality of twenty usual ones in about ten.
_ONE_BLOCK, _ENOUGH_FALL = Factors(gamma=2.9), 16.0


@dataclass(frozen=True)
class ParallelModel(CtModel):
    """The model in which voxel (y, x) falls on column (x − c)·cos θ − (y − c)·sin θ + centre."""

    @property
    def grid(self) -> Grid:
        pixel_um, first_row = self.geometry.pixel_um, self.region[0].start
        whole = Grid.around_axis(CHANNELS, pixel_um, self.side, first_row, self.binning)
        return whole.starting_at((0, *(span.start for span in self._wanted)))

    @property
    def slices(self) -> tuple[int, slice]:
        return self.frame_rows, slice(0, self.frame_rows)

    @property
    def basis(self) -> SliceBasis:
        return LaneLayout(*self.shard_shape[1:3])

    @property
    def most_shards(self) -> int:
        return self.frame_rows

    @property
    def work(self) -> int:
        # A group of slices takes the projector as long when it is not full.
        slices, side = self.shard_shape[1:3]
        return (slices + LANES * math.ceil(slices / LANES)) * side**2

    def operator(self, frames: Sequence[int], device: torch.device) -> ParallelProjector:
        angles_rad = np.radians(self.geometry.angles_of(frames))
        kind = self._projector(device)
        return kind(self.basis, tuple(frames), angles_rad, self.centre, self.frame_columns)

    def inverse(self, frames: Sequence[int]) -> FilteredBackProjection:
        two_sided = self._is_two_sided
        arcs = shares_rad(self.geometry.angles_of(frames), 360 if two_sided else 180)
        arcs_rad = dict(zip(frames, arcs.tolist(), strict=True))
        return FilteredBackProjection(
            arcs_rad,
            self.centre,
            two_sided,
            self._is_truncated,
            self._bridged,
            self.options.filter,
        )

    def _projector(self, device: torch.device) -> Callable[..., ParallelProjector]:
        return KERNEL.on(device)

    def _bridged(self, frames: Tensor) -> Tensor:
        """Fill the gaps in this worker's rows. A dead row may need another worker's."""
        rows = self.shardings(self.communicator.size).frames
        wider, own = self.communicator.exchange_halo(frames, rows, 1)
        return without_gaps(wider)[:, as_slice(own)]


class FourierModel(ParallelModel):
    """The same model on the Fourier projector."""

    is_one_block = True

    @property
    def basis(self) -> SliceBasis:
        return SquareSlices(self.shard_shape)

    @property
    def work(self) -> int:
        return math.prod(self.volume_shape)

    @property
    def block_work(self) -> int:
        _, slices, side, _ = self.volume_shape
        return slices * side * (side + 2 * self.geometry.frame_count)

    def factors(self, frames: Sequence[int]) -> Factors:
        return MISSING_WEDGE if self.geometry.wedge_deg(frames) else _ONE_BLOCK

    def enough_fall(self, frames: Sequence[int]) -> float:
        return math.inf if self.geometry.wedge_deg(frames) else _ENOUGH_FALL

    def working_bytes(self, threads: int) -> int:
        at_once = min(threads, math.ceil(self.frame_rows / 2))
        views, side = self.geometry.frame_count, self.volume_shape[3]
        return fourier_projector.working_bytes(views, side, at_once)

    def _projector(self, device: torch.device) -> Callable[..., ParallelProjector]:
        return FinufftProjector if device.type == "cpu" else FourierProjector


def build_model(geometry: CtGeometry, window: Window, options: ParallelOptions) -> ParallelModel:
    """Return the model of this part of the frames, on the projector that the options name."""
    kind = FourierModel if options.projector == "fourier" else ParallelModel
    return replace(kind.build(geometry, window, options), options=options)
