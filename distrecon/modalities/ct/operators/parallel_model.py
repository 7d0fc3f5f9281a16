"""The parallel-beam model of a whole scan."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.rotation import shares_rad
from distrecon.modalities.common.rotation_model import RotationModel
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators import fourier_projector
from distrecon.modalities.ct.operators.fbp import FilteredBackProjection
from distrecon.modalities.ct.operators.fourier_projector import FourierProjector, SquareSlices
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector, SliceBasis
from distrecon.modalities.ct.operators.projector import NumbaProjector, Projector, SliceProjector
from distrecon.modalities.ct.options import CtOptions
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import without_gaps
from distrecon.numerics.sharding import as_slice
from distrecon.numerics.simd import LANES
from distrecon.operators.box import box_span
from distrecon.operators.factors import MISSING_WEDGE, Factors
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Window

CHANNELS = ("mu",)

_BEYOND = 1.2  # the grid's radius over the detector's reach, for a sample that is wider
_SHADOW_MARGIN = 2  # pixels; the import draws the shadow that much too wide
_VOXEL_GAIN = 0.85  # ‖B·e‖ in one view, on average
# With all views in each iteration, these reach the quality of twenty usual ones in about ten.
_ONE_BLOCK, _ENOUGH_FALL = Factors(gamma=2.9), 16.0


@dataclass(frozen=True)
class ParallelModel(RotationModel):
    """The model in which voxel (y, x) falls on column (x − c)·cos θ − (y − c)·sin θ + centre.

    The unknowns are attenuations per voxel. `finish` turns them into the user's unit.
    """

    geometry: CtGeometry
    options: CtOptions = field(default_factory=CtOptions)

    @functools.cached_property
    def side(self) -> int:
        """The width of the finished volume."""
        (near, far), columns, is_full_turn = (
            self._reaches,
            self.frame_columns,
            self.geometry.is_full_turn,
        )
        # In a half turn, what leaves the detector's short side is not seen from all directions.
        is_seen_beyond = min(self._sample_radius, far) > columns / 2 + _SHADOW_MARGIN and (
            is_full_turn or not self._is_truncated
        )
        is_wide = is_seen_beyond or (near < columns / 4 and is_full_turn)
        return math.ceil(2 * far - 0.25) if is_wide else columns

    @property
    def grid(self) -> Grid:
        pixel_um, first_row = self.geometry.pixel_um, self.region[0].start
        whole = Grid.around_axis(CHANNELS, pixel_um, self.side, first_row, self.binning)
        return whole.starting_at((0, *(span.start for span in self._wanted)))

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        margin = (self.volume_shape[3] - self.side) // 2
        y, x = (slice(margin + span.start, margin + span.stop) for span in self._wanted)
        return slice(0, self.frame_rows), y, x

    @property
    def unit(self) -> float:
        pixel_um = self.geometry.pixel_um
        return self.binning * (1.0 if pixel_um is None else pixel_um / 1000)

    @functools.cached_property
    def volume_shape(self) -> tuple[int, int, int, int]:
        side = self.side + 2 * max(math.ceil(self._sample_radius - self.side / 2), 0)
        return 1, self.frame_rows, side, side

    @property
    def basis(self) -> SliceBasis:
        return LaneLayout(*self.shard_shape[1:3])

    @property
    def most_shards(self) -> int:
        return self.frame_rows

    @property
    def frame_pixels(self) -> int:
        return self.frame_rows * self.frame_columns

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
        near, far = self._reaches
        two_sided = self.geometry.is_full_turn and near < 0.98 * min(far, self._sample_radius)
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

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return _VOXEL_GAIN * math.sqrt(len(frames))

    def factors(self, frames: Sequence[int]) -> Factors:
        return MISSING_WEDGE if self.geometry.wedge_deg(frames) else Factors()

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        return sorted(frames, key=lambda frame: self.geometry.angles_deg[frame] % 180)

    def finish(self, volume: Tensor) -> Tensor:
        """Cut the margins off. The unit becomes 1/mm, or 1/pixel if its size is unknown."""
        inside = volume[..., *self.finished_box[1:]].cpu()
        return torch.div(inside, self.unit, out=arrays.empty(inside.shape))

    def _projector(self, device: torch.device) -> type[ParallelProjector]:
        on_cpu = SliceProjector if self.basis.slices == 1 else NumbaProjector
        return on_cpu if device.type == "cpu" else Projector

    @property
    def _wanted(self) -> list[slice]:
        """The ranges of --box along y and x. The import may yet widen the slices of a full turn."""
        may_widen = self.geometry.shadow is None and self.geometry.is_full_turn
        size = 2 * self.frame_columns if may_widen else self.side
        spans = (box_span(self.options.box, axis, size) for axis in (1, 2))
        return [slice(min(s.start, self.side - 1), min(s.stop, self.side)) for s in spans]

    def _bridged(self, frames: Tensor) -> Floats:
        """Fill the gaps in this worker's rows. A dead row may need another worker's."""
        rows = self.shardings(self.communicator.size).frames
        wider, own = self.communicator.exchange_halo(frames, rows, 1)
        return without_gaps(wider)[:, as_slice(own)]

    @property
    def _reaches(self) -> list[float]:
        """How far the detector reaches from the axis: on its short side, and on its long one."""
        return sorted((self.centre + 0.5, self.frame_columns - 0.5 - self.centre))

    @property
    def _is_truncated(self) -> bool:
        return self.geometry.is_truncated(self.region[1].start, self.region[1].stop)

    @functools.cached_property
    def _sample_radius(self) -> float:
        """How far from the axis the grid must reach, to hold all that casts a shadow."""
        if self.geometry.shadow is None:
            return 0.0
        far = self._reaches[1]
        if self._is_truncated:
            return _BEYOND * far
        ends = map(self.binned_column, self.geometry.shadow)
        return min(max(abs(end - self.centre) for end in ends), far)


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

    def _projector(self, device: torch.device) -> type[ParallelProjector]:
        return FourierProjector


def build_model(geometry: CtGeometry, window: Window, options: CtOptions) -> ParallelModel:
    """Return the model of this part of the frames, on the projector that the options name."""
    kind = FourierModel if options.projector == "fourier" else ParallelModel
    return replace(kind.build(geometry, window, options), options=options)
