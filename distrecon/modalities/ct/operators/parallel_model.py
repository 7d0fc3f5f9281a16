"""The parallel-beam model of a whole scan."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.rotation import shares_rad
from distrecon.modalities.common.rotation_model import RotationModel
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators.fbp import FilteredBackProjection
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.ct.operators.projector import (
    NumbaProjector,
    Projector,
    SliceProjector,
    view_table,
)
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import without_gaps
from distrecon.numerics.sharding import as_slice
from distrecon.numerics.simd import LANES
from distrecon.operators.factors import MISSING_WEDGE, Factors
from distrecon.operators.grid import Grid

CHANNELS = ("mu",)

_BEYOND = 1.2  # the grid's radius over the detector's reach, for a sample that is wider
_SHADOW_MARGIN = 2  # pixels; the import draws the shadow that much too wide
_VOXEL_GAIN = 0.85  # ‖B·e‖ in one view, on average


@dataclass(frozen=True)
class ParallelModel(RotationModel):
    """The model in which voxel (y, x) falls on column (x − c)·cos θ − (y − c)·sin θ + centre.

    The unknowns are attenuations per voxel. `finish` turns them into the user's unit.
    """

    geometry: CtGeometry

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
        return Grid.around_axis(CHANNELS, pixel_um, self.side, first_row, self.binning)

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        margin = (self.volume_shape[3] - self.side) // 2
        inside = slice(margin, margin + self.side)
        return slice(0, self.frame_rows), inside, inside

    @property
    def unit(self) -> float:
        pixel_um = self.geometry.pixel_um
        return self.binning * (1.0 if pixel_um is None else pixel_um / 1000)

    @functools.cached_property
    def volume_shape(self) -> tuple[int, int, int, int]:
        side = self.side + 2 * max(math.ceil(self._sample_radius - self.side / 2), 0)
        return 1, self.frame_rows, side, side

    @property
    def basis(self) -> LaneLayout:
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
        return (self.basis.slices + LANES * self.basis.groups) * self.basis.side**2

    def operator(self, frames: Sequence[int], device: torch.device) -> Projector:
        angles_rad = np.radians(self.geometry.angles_of(frames))
        views = view_table(angles_rad, self.basis.side, self.centre)
        on_cpu = SliceProjector if self.basis.slices == 1 else NumbaProjector
        kind = on_cpu if device.type == "cpu" else Projector
        return kind(self.basis, tuple(frames), views, self.frame_columns)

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
