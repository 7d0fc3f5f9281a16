"""The linear models of a whole ODT scan."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.optics import CHANNELS, fast_length
from distrecon.modalities.common.rotation import shares_rad
from distrecon.modalities.common.rotation_model import RotationModel
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.operators.backpropagation import Backpropagation
from distrecon.modalities.odt.operators.ewald import (
    STEEPEST,
    EwaldCap,
    EwaldOperator,
    FinufftOperator,
)
from distrecon.modalities.odt.operators.limits import BORN, RYTOV, PhaseLimit
from distrecon.modalities.odt.operators.spectra import AxialSpectra
from distrecon.numerics.arrays import Floats
from distrecon.numerics.sharding import ROWS, SLICES, Sharding, Shardings, narrowed, overlap
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Traffic

_CORNERS = 1.25  # the frames' transform over their width; a corner then wraps into the margin
_LEAST_MARGIN = 4  # rows


@dataclass(frozen=True)
class RytovModel(RotationModel):
    """The model that is linear in log(amplitude) + i·phase at the axis.

    Voxel (y, x) lies at (x − c)·cos θ + (y − c)·sin θ across the detector, and at
    −(x − c)·sin θ + (y − c)·cos θ along the light.
    """

    limit: ClassVar[PhaseLimit] = RYTOV

    geometry: OdtGeometry

    @property
    def grid(self) -> Grid:
        pixel_um, first_row = self.geometry.pixel_um, self.region[0].start
        return Grid.around_axis(CHANNELS, pixel_um, self.frame_columns, first_row, self.binning)

    @functools.cached_property
    def volume_shape(self) -> tuple[int, int, int, int]:
        # One row is a sample that does not change along the axis.
        slices = 1 if self.frame_rows == 1 else fast_length(self.frame_rows + 2 * self.reach)
        return len(CHANNELS), slices, self.frame_columns, self.frame_columns

    @property
    def rows(self) -> slice:
        """The slices that the camera's rows face."""
        start = (self.volume_shape[1] - self.frame_rows) // 2
        return slice(start, start + self.frame_rows)

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        return self.rows, *super().finished_box[1:]

    @functools.cached_property
    def cap(self) -> EwaldCap:
        side, cycles = self.frame_columns, self.geometry.cycles * self.binning
        basis = AxialSpectra(self.volume_shape[1], side, STEEPEST * cycles, self.communicator)
        width = fast_length(_CORNERS * side + abs(2 * self.centre + 1 - side))
        return EwaldCap(basis, width, cycles, math.tau * cycles / self.geometry.medium_index)

    @property
    def basis(self) -> AxialSpectra:
        return self.cap.basis

    @property
    def frame_pixels(self) -> int:
        return 2 * self.volume_shape[1] * self.cap.width

    @property
    def reach(self) -> int:
        # The radius of the first Fresnel zone, from the volume's rim.
        zone = math.sqrt(self.frame_columns / 2 / (self.geometry.cycles * self.binning))
        return max(math.ceil(zone), _LEAST_MARGIN)

    @property
    def most_shards(self) -> int:
        return min(self.frame_rows, self.frame_columns)

    def shardings(self, workers: int) -> Shardings:
        slices = Sharding.even(SLICES, self.volume_shape[1], workers)
        rows = Sharding.even(ROWS, self.frame_rows, workers)
        return Shardings(slices, rows, rows, slices)

    def traffic(self, workers: int) -> Traffic:
        # Volumes and frames are each transposed twice: before and after their transform along z.
        (_, slices, side, _), kept = self.volume_shape, len(self.basis.kept)
        frame = self.frame_rows * side + kept * self.cap.width
        return Traffic(*(8 * (1 - 1 / workers) * n for n in ((slices + kept) * side**2, frame)))

    def operator(self, frames: Sequence[int], device: torch.device) -> EwaldOperator:
        angles = np.radians(self.geometry.angles_of(frames))
        kind = FinufftOperator if device.type == "cpu" else EwaldOperator
        return kind(self.cap, tuple(frames), angles, self.centre, self.rows, self.frame_columns)

    def inverse(self, frames: Sequence[int]) -> Backpropagation:
        # Opposite views see different things, so each counts for half.
        turn = 360 if self.geometry.is_full_turn else 180
        arcs = shares_rad(self.geometry.angles_of(frames), turn) * (180 / turn)
        arcs_rad = dict(zip(frames, arcs.tolist(), strict=True))
        resolution = max(1 / (2 * self.basis.most_cycles), 1)
        return Backpropagation(arcs_rad, resolution, 1 / float(np.mean(self.cap.cosines > 0)))

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return math.sqrt(len(frames) * float(np.mean(self.cap.gains**2)))

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        return sorted(frames, key=lambda frame: self.geometry.angles_deg[frame] % 360)

    def finish(self, volume: Tensor) -> Tensor:
        held = self.communicator.own(self.shardings(self.communicator.size).volume)
        seen = overlap(held, range(self.rows.start, self.rows.stop))
        return super().finish(narrowed(volume, SLICES, seen, held))

    def caution(self, finished: Tensor) -> str | None:
        return self.limit.caution(self._phase(finished))

    def _phase(self, finished: Tensor) -> Tensor:
        """Return the phase in radians that the light gains in the volume, along y and along x."""
        sums = torch.stack([finished[0].sum(1), finished[0].sum(2)], dim=1)
        slices = self.shardings(self.communicator.size).volume.within(self.rows)
        return self.cap.phase_per_voxel * self.communicator.gather(sums, slices)


class FieldBornModel(RytovModel):
    """Rytov's operator, fitted to the field minus 1. It needs a small phase, but no unwrapping."""

    limit = BORN


def scattered_field(planes: Floats) -> Floats:
    """Turn stored Rytov data Ψ into exp(Ψ) − 1, which `FieldBornModel` predicts."""
    field = np.expm1(planes[::2] + 1j * planes[1::2])
    return np.stack([field.real, field.imag], 1).reshape(planes.shape)
