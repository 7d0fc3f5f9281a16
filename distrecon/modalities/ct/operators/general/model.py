"""The model of a whole scan whose rays cross slices."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from distrecon.errors import InputError
from distrecon.io.frame_sources import binned_size
from distrecon.modalities.ct import matrices
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.matrices import COLUMN, DEPTH, ROW, Doubles, Matrices, Z
from distrecon.modalities.ct.operators.ct_model import CHANNELS, CtModel
from distrecon.modalities.ct.operators.general.fdk import Fdk
from distrecon.modalities.ct.operators.general.projector import (
    ColumnLayout,
    GeneralProjector,
    Placement,
)
from distrecon.modalities.ct.operators.general.redundancy import Orbit
from distrecon.modalities.ct.options import CtOptions
from distrecon.numerics.sharding import ROWS, SLICES, Sharding, Shardings, overlap, shifted
from distrecon.operators.box import box_span
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Traffic, Window

_OFF_CENTRE = 1 / 8  # of the rows: a central ray that lies further out makes the volume taller
_LEVEL = 0.1  # the sine of the steepest central ray that is not laminography
_FAN_HEIGHT = 2.0  # of a fan beam's voxel, in rows, so that it covers the row at every depth
_SPARE_ROWS = 3  # for resampling, and for the bridging of a dead row
_COLUMN_COST = 48  # to find the shadow of a column of voxels takes as long as so many slices do
_FEW_VIEWS, _START_EPOCHS = 0.5, 8  # the first is a share of the columns


@dataclass(frozen=True)
class GeneralModel(CtModel):
    """The model of a geometry's `matrices`.

    Slices are numbered as in the volume of the whole detector. A row sees more slices than its
    own, so the solved volume has margins along z, in which the sample may go on.
    """

    crop: Window = (slice(0), slice(0))
    """The window of --crop. `region` is that, or only the rows of it that see `wanted`."""
    wanted: range = range(0)
    """The slices of the finished volume."""
    has_margins: bool = True

    @functools.cached_property
    def matrices(self) -> Matrices:
        """Those of all views, for the cropped and binned frames."""
        found = matrices.matrices_of(self.geometry)
        found = matrices.moved(found, -self.crop[0].start, -self.crop[1].start)
        found = matrices.binned(found, self.binning)
        if self._is_fan:
            found[:, ROW] = 0, 0, _FAN_HEIGHT, 0
        return found

    @property
    def grid(self) -> Grid:
        geometry, first = self.geometry, self.wanted.start
        whole = Grid.around_axis(CHANNELS, geometry.pixel_um, self.side, 0, self.binning)
        voxel, corner = whole.voxel_um[0], whole.origin_um[1]
        if geometry.beam == "cone" or geometry.lamino_deg or geometry.feed_mm or geometry.vectors:
            whole = replace(whole, origin_um=(self._level(0) * voxel, corner, corner))
        return whole.starting_at((first, *(span.start for span in self._wanted)))

    @property
    def slices(self) -> tuple[int, slice]:
        own = shifted(self.wanted, -self.solved.start)
        return len(self.solved), slice(own.start, own.stop)

    @functools.cached_property
    def solved(self) -> range:
        """The wanted slices, and all others that the model's rows see."""
        if not self.has_margins or self._is_fan:
            return self.wanted
        low, high = matrices.levels_crossed(self.matrices, self._rows, self._solved_side / 2)
        # Steep rays would reach far beyond a flat sample, which lies within the volume.
        spare = self._count * (abs(self._central_rays[:, Z]).max() < _LEVEL)
        start = max(math.floor(low - self._level(-0.5) + 0.01), -spare)
        stop = min(math.ceil(high - self._level(-0.5) - 0.01), self._count + spare)
        return range(int(min(start, self.wanted.start)), int(max(stop, self.wanted.stop)))

    @property
    def basis(self) -> ColumnLayout:
        return ColumnLayout(self.shard_shape[:0:-1])

    @property
    def work(self) -> int:
        _, slices, side, _ = self.volume_shape
        return (slices + _COLUMN_COST * (not self._is_fan)) * side**2

    @property
    def block_work(self) -> int:
        return self.work

    @property
    def most_shards(self) -> int:
        return min(self.frame_rows, len(self.wanted))

    def shardings(self, workers: int) -> Shardings:
        slices = Sharding.even(SLICES, len(self.solved), workers)
        rows = Sharding.even(ROWS, self.frame_rows, workers)
        return Shardings(slices, rows, rows, slices)

    def traffic(self, workers: int) -> Traffic:
        spans = zip(self._crossed(workers).spans, self.shardings(workers).frames.spans, strict=True)
        rows = sum(len(crossed) - len(overlap(crossed, held)) for crossed, held in spans)
        return Traffic(frame=4 * rows * self.frame_columns)

    def operator(self, frames: Sequence[int], device: torch.device) -> GeneralProjector:
        return GeneralProjector(tuple(frames), self.matrices[list(frames)], self._placement)

    def inverse(self, frames: Sequence[int]) -> Fdk:
        angles, (rows, _) = self.geometry.angles_of(frames), self._detector
        nearest = 1 - self._solved_side / 2 * np.hypot(*self.matrices[0, DEPTH, :Z])
        orbit = Orbit.of(angles, self._feed, nearest * rows / 2)
        return Fdk(
            dict(zip(frames, angles.tolist(), strict=True)),
            dict(zip(frames, orbit.arcs_rad(angles).tolist(), strict=True)),
            orbit,
            matrices.rotation_axis(self._central_rays) if self.geometry.vectors else Z,
            self._is_two_sided,
            self._is_truncated,
            self.options.filter,
        )

    def voxel_gain(self, frames: Sequence[int]) -> float:
        rows, travel = self._detector[0], float(np.ptp(self._levels))
        return super().voxel_gain(frames) * math.sqrt(rows / max(rows, travel))

    def start_epochs(self, frames: Sequence[int]) -> int:
        is_sparse = len(frames) < _FEW_VIEWS * self.frame_columns
        has_streaks = is_sparse or self.geometry.lamino_deg or self.geometry.wedge_deg(frames)
        return _START_EPOCHS if has_streaks else 0

    def for_finished_volume(self) -> Self:
        return replace(self, has_margins=False)

    def of_slices(self, slices: range, halo: int = 0) -> Self:
        """Return the model of these slices, with only the rows that see them or their halo."""
        rows = self._rows_seeing(range(slices.start - halo, slices.stop + halo))
        top, bottom = (self.crop[0].start + self.binning * row for row in (rows.start, rows.stop))
        region = slice(top, min(bottom, self.crop[0].stop)), self.crop[1]
        return replace(self, region=region, wanted=slices)

    def slices_at(self, rows: slice) -> range:
        """Return the slices that lie where these rows of the detector meet the axis."""
        assert self.geometry.frame_shape is not None
        if self._is_fan or rows.stop - rows.start > self.geometry.frame_shape[0] - self.binning:
            return range(self._count)
        top = (rows.start - self.crop[0].start) / self.binning
        count = math.ceil((rows.stop - rows.start) / self.binning)
        levels = matrices.levels_seen(self.matrices, top + (count - 1) / 2)
        count = min(count + round(min(np.ptp(levels), self._count)), self._count)
        first = round((levels.min() + levels.max()) / 2 - (count - 1) / 2 - self._level(0))
        return range(first, first + count)

    @functools.cached_property
    def _count(self) -> int:
        """The number of slices in the volume of the whole detector."""
        assert self.geometry.frame_shape is not None
        if self._is_fan:
            return 1
        rows = self.geometry.frame_shape[0] // self.binning
        travel = 2 * float(abs(self._levels).max())
        if abs(self._central_rays[:, Z]).max() > math.sqrt(0.5):
            return rows
        is_still = np.ptp(self._levels) < 1 and travel / 2 < _OFF_CENTRE * rows
        return rows if is_still else rows + round(travel)

    @functools.cached_property
    def _levels(self) -> Doubles:
        """The z at which the middle row of the whole detector meets the axis, in each view."""
        assert self.geometry.frame_shape is not None
        middle = (self.geometry.frame_shape[0] / 2 - self.crop[0].start) / self.binning - 0.5
        levels = matrices.levels_seen(self.matrices, middle)
        return (
            np.where(abs(self._central_rays[:, Z]) < math.sqrt(0.5), levels, 0) * self._is_about_z
        )

    @property
    def _is_about_z(self) -> bool:
        return not self.geometry.vectors or matrices.rotation_axis(self._central_rays) == Z

    @property
    def _feed(self) -> float:
        """How far the views rise in a turn, in voxels."""
        if np.ptp(self._levels) < 1:
            return 0.0
        return 360 * float(np.polyfit(self.geometry.angles_deg, self._levels, 1)[0])

    @functools.cached_property
    def _central_rays(self) -> Doubles:
        """The direction of each view's central ray."""
        if (vectors := self.geometry.vectors) is None:
            return np.array([[0, 0, math.sin(math.radians(self.geometry.lamino_deg))]]).repeat(
                self.geometry.frame_count, 0
            )
        rays = matrices.central_rays(np.array(vectors), self.geometry.beam == "cone")
        return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))

    def _level(self, number: float) -> float:
        """Return the z of a slice, in voxels."""
        return number - (self._count - 1) / 2

    @property
    def _is_fan(self) -> bool:
        assert self.geometry.frame_shape is not None
        return self.geometry.frame_shape[0] <= self.binning

    @property
    def _detector(self) -> tuple[int, int]:
        return binned_size(self.crop, self.binning)

    @property
    def _rows(self) -> range:
        """The model's rows, among those of the cropped and binned frames."""
        first = (self.region[0].start - self.crop[0].start) // self.binning
        return range(first, first + self.frame_rows)

    def _rows_seeing(self, slices: range) -> range:
        """Return those of the model's rows that see these slices, and at least one."""
        half, found = (self._solved_side - 1) / 2, self.matrices
        first, last = self._level(slices.start), self._level(slices.stop - 1)
        rows = matrices.rows_crossed(
            found, np.array([-half, -half, first]), np.array([half, half, last])
        )
        # FDK filters along level lines, which cross the rows of a detector that leans.
        lean = abs(found[:, COLUMN:, Z]).sum(1).max() / max(abs(found[:, ROW, Z]).min(), 1e-3)
        spare = _SPARE_ROWS + math.ceil(lean * self.frame_columns)
        start = min(rows.start - spare, self._rows.stop - 1)
        return overlap(self._rows, range(start, max(rows.stop + spare, self._rows.start + 1)))

    def _crossed(self, workers: int) -> Sharding:
        """Return which of the model's rows see each worker's slices."""
        if workers == 1:
            return self.shardings(1).frames
        own = (shifted(span, self.solved.start) for span in self.shardings(workers).volume.spans)
        spans = (shifted(self._rows_seeing(slices), -self._rows.start) for slices in own)
        return Sharding(ROWS, self.frame_rows, tuple(spans))

    @functools.cached_property
    def _placement(self) -> Placement:
        communicator, side = self.communicator, self._solved_side
        shardings = self.shardings(communicator.size)
        first = self.solved.start + communicator.own(shardings.volume).start
        return Placement(
            np.array([-(side - 1) / 2, -(side - 1) / 2, self._level(first)]),
            side,
            self._detector,
            self._rows.start,
            shardings.frames,
            self._crossed(communicator.size),
            communicator,
        )


def build_general_model(geometry: CtGeometry, window: Window, options: CtOptions) -> GeneralModel:
    """Return the model of the slices that this crop and the options' box ask for."""
    if geometry.vectors and options.centre != geometry.centre:
        raise InputError("The key vectors fixes the axis, so there is no centre to give. Drop it.")
    model = replace(GeneralModel.build(geometry, window, options), options=options, crop=window)
    slices = model.slices_at(window[0])
    return replace(model, wanted=slices[box_span(options.box, 0, len(slices))])
