"""The linear models of a whole scan."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from distrecon.io.frame_sources import binned_size
from distrecon.modalities.common.optics import CHANNELS, fast_length
from distrecon.modalities.common.regions.grid import RegionGrid
from distrecon.modalities.common.regions.layout import Layout
from distrecon.modalities.odt.operators.limits import BORN, RYTOV, PhaseLimit
from distrecon.modalities.odt.scanned.geometry import ScannedGeometry
from distrecon.modalities.odt.scanned.inverse import CapAverage
from distrecon.modalities.odt.scanned.operator import ScannedOperator
from distrecon.modalities.odt.scanned.options import ScannedOptions
from distrecon.modalities.odt.scanned.spectra import LateralSpectra
from distrecon.modalities.odt.scanned.transfer import Slab
from distrecon.numerics import devices
from distrecon.numerics.sharding import ROWS, Sharding, Shardings
from distrecon.operators.factors import Factors
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Model, Window
from distrecon.priors.protocols import Prior

_LEAST_MARGIN = 8  # pixels; even a slice in focus spreads this far
_STEEPEST_SLOPE = 2.0
_FACTORS = Factors(gamma=8.0)  # only the prior fills the missing cone, at a speed that goes with γ
_START_EPOCHS = 6


@dataclass(frozen=True)
class ScannedModel(Model):
    """The model that is linear in log(amplitude) + i·phase at z = 0, which is Rytov's."""

    limit: ClassVar[PhaseLimit] = RYTOV

    geometry: ScannedGeometry
    region: Window
    """The part of the camera's frames that is used, in its own pixels."""
    binning: int = 1

    @classmethod
    def build(cls, geometry: ScannedGeometry, window: Window, options: ScannedOptions) -> Self:
        """Return the model of this part of the frames."""
        return cls(geometry, window, options.bin)

    @property
    def grid(self) -> Grid:
        pixel_um, depths = self.geometry.pixel_um, self.geometry.z_um
        y, x = ((side.start + (self.binning - 1) / 2) * pixel_um for side in self.region)
        voxel_um = self.binning * pixel_um
        return Grid(CHANNELS, (depths.step, voxel_um, voxel_um), (depths.start, y, x))

    @functools.cached_property
    def reach(self) -> int:
        # A slice at depth z casts its image z·tan θ sideways, mostly along the illumination.
        g = self.geometry
        slope = min(math.tan(math.asin(g.steepest_na / g.medium_index)), _STEEPEST_SLOPE)
        depth_um = max(-g.z_um.start, g.z_um.last)
        return math.ceil(depth_um * slope / (self.binning * g.pixel_um))

    @functools.cached_property
    def volume_shape(self) -> tuple[int, int, int, int]:
        # The FFT wraps around, so light has both margins to cross before it is seen again. One row
        # is a sample that does not change along y.
        margins = max(self.reach, 2 * _LEAST_MARGIN)
        seen = binned_size(self.region, self.binning)
        rows, columns = (fast_length(side + margins) if side > 1 else 1 for side in seen)
        return len(CHANNELS), self.geometry.z_um.count, rows, columns

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        seen = self.volume_shape[1], *binned_size(self.region, self.binning)
        starts = np.subtract(self.volume_shape[1:], seen) // 2
        z, y, x = map(slice, starts.tolist(), (starts + seen).tolist())
        return z, y, x

    @property
    def frame_pixels(self) -> int:
        return 2 * math.prod(self.basis.sides)

    @property
    def block_work(self) -> int:
        return math.prod(self.basis.shape)

    @functools.cached_property
    def basis(self) -> LateralSpectra:
        g, (_, slices, rows, columns) = self.geometry, self.volume_shape
        pixel = self.binning * g.pixel_um / g.wavelength_um
        return LateralSpectra(slices, (rows, columns), pixel, g.pupil_na + g.steepest_na)

    @property
    def slab(self) -> Slab:
        """The slices, their medium and the pupil."""
        g, depths = self.geometry, self.geometry.z_um
        first, thickness = depths.start / g.wavelength_um, depths.step / g.wavelength_um
        return Slab(depths.count, first, thickness, g.medium_index, g.pupil_na)

    def shardings(self, workers: int) -> Shardings:
        rows = Sharding.even(ROWS, self.volume_shape[2], workers)
        return Shardings(rows, rows.within(self.finished_box[1]), rows, rows)

    def operator(self, frames: Sequence[int], device: torch.device) -> ScannedOperator:
        tilts = devices.constant(self.geometry.tilts(frames), device)
        return ScannedOperator(self.basis, self.slab, tilts, self.finished_box[1:])

    def inverse(self, frames: Sequence[int]) -> CapAverage:
        resolution = max(1 / (2 * self.basis.most_na * self.basis.pixel), 1)
        return CapAverage(self.geometry.tilts(frames), resolution, 1 / self._pupil_share)

    def voxel_gain(self, frames: Sequence[int]) -> float:
        # The mean of 1/cos² over the pupil is −log(1 − sin²)/sin², for the sine at its edge.
        edge = (self.slab.pupil_na / self.slab.medium_index) ** 2
        squares = len(frames) * self._pupil_share * -math.log1p(-edge) / edge
        return math.tau * self.slab.thickness * math.sqrt(squares)

    def factors(self, frames: Sequence[int]) -> Factors:
        return _FACTORS

    def start_epochs(self, frames: Sequence[int]) -> int:
        return _START_EPOCHS

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        azimuths = np.arctan2(*self.geometry.tilts(frames).T).round(3)
        return [frames[place] for place in np.argsort(azimuths, kind="stable")]

    def finish(self, volume: Tensor) -> Tensor:
        return super().finish(volume[:, *self.finished_box])

    def caution(self, finished: Tensor) -> str | None:
        return self.limit.caution(math.tau * self.slab.thickness * finished[0].sum(0))

    @property
    def _pupil_share(self) -> float:
        """The share of a frame's frequencies that pass the pupil."""
        radius = self.slab.pupil_na * self.basis.pixel
        return min(math.pi * radius**2 if self.basis.sides[0] > 1 else 2 * radius, 1)


class ScannedBornModel(ScannedModel):
    """Rytov's operator, fitted to the field minus 1."""

    limit = BORN


def in_regions(whole: Window, model: Model, prior: Prior | None, options: ScannedOptions) -> Layout:
    """Return how the field of view may be cut. Regions count the camera's own pixels."""
    return RegionGrid.over(whole, model.reach) if options.bin == 1 else Layout(whole)
