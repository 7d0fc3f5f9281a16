"""What the models of CT share: the width of their slices, and their unit."""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from distrecon.modalities.common.rotation_model import RotationModel
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.options import CtOptions
from distrecon.numerics import arrays
from distrecon.numerics.sharding import as_slice, overlap, shifted
from distrecon.operators.box import box_span
from distrecon.operators.factors import MISSING_WEDGE, Factors

CHANNELS = ("mu",)

_BEYOND = 1.2  # the grid's radius over the detector's reach, for a sample that is wider
_SHADOW_MARGIN = 2  # pixels; the import draws the shadow that much too wide
_VOXEL_GAIN = 0.85  # ‖B·e‖ in one view, on average


@dataclass(frozen=True)
class CtModel(RotationModel):
    """A model whose unknowns are attenuations per voxel. `finish` gives them the user's unit."""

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
    @abstractmethod
    def slices(self) -> tuple[int, slice]:
        """How many slices are solved for, and which of them belong to the finished volume."""

    @functools.cached_property
    def volume_shape(self) -> tuple[int, int, int, int]:
        return 1, self.slices[0], self._solved_side, self._solved_side

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        margin = (self._solved_side - self.side) // 2
        y, x = (slice(margin + span.start, margin + span.stop) for span in self._wanted)
        return self.slices[1], y, x

    @property
    def unit(self) -> float:
        return self.binning * self.geometry.voxel_mm

    @property
    def frame_pixels(self) -> int:
        return self.frame_rows * self.frame_columns

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return _VOXEL_GAIN * math.sqrt(len(frames))

    def factors(self, frames: Sequence[int]) -> Factors:
        return MISSING_WEDGE if self.geometry.wedge_deg(frames) else Factors()

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        return sorted(frames, key=lambda frame: self.geometry.angles_deg[frame] % 180)

    def finish(self, volume: Tensor) -> Tensor:
        """Cut the margins off. The unit becomes 1/mm, or 1/pixel if its size is unknown."""
        (z, y, x), workers = self.finished_box, self.communicator.size
        own = self.communicator.own(self.shardings(workers).volume)
        z = as_slice(shifted(overlap(own, range(z.start, z.stop)), -own.start))
        inside = volume[:, z, y, x].cpu()
        return torch.div(inside, self.unit, out=arrays.empty(inside.shape))

    @property
    def _solved_side(self) -> int:
        return self.side + 2 * max(math.ceil(self._sample_radius - self.side / 2), 0)

    @property
    def _is_two_sided(self) -> bool:
        """Whether the two half turns each see a side of the sample that the other does not."""
        near, far = self._reaches
        return self.geometry.is_full_turn and near < 0.98 * min(far, self._sample_radius)

    @property
    def _wanted(self) -> list[slice]:
        """The ranges of --box along y and x. The import may yet widen the slices of a full turn."""
        may_widen = self.geometry.shadow is None and self.geometry.is_full_turn
        size = 2 * self.frame_columns if may_widen else self.side
        spans = (box_span(self.options.box, axis, size) for axis in (1, 2))
        return [slice(min(s.start, self.side - 1), min(s.stop, self.side)) for s in spans]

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
