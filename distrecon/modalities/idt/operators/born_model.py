"""The first Born model of a whole scan."""

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distrecon.feedback import Doubt
from distrecon.modalities.common.optics import CHANNELS, fast_length, phase_caution
from distrecon.modalities.common.pupil import Doubles, Pupil
from distrecon.modalities.idt.checks.volume import lobes_caution, sign_doubt
from distrecon.modalities.idt.geometry import IdtGeometry, IdtOptics
from distrecon.modalities.idt.operators.born_kernels import Constants
from distrecon.modalities.idt.operators.born_operator import KERNEL, BornOperator
from distrecon.modalities.idt.operators.medium import raise_to_medium
from distrecon.modalities.idt.operators.normal_equations import BornNormalEquations
from distrecon.modalities.idt.operators.passband import Passband
from distrecon.modalities.idt.operators.sharded_half_plane import count_columns
from distrecon.numerics import arrays
from distrecon.numerics.communicator import SINGLE_PROCESS, Communicator
from distrecon.numerics.reductions import medians
from distrecon.numerics.sharded_reductions import plane_statistics
from distrecon.numerics.sharding import ROWS, Sharding, Shardings, narrowed, overlap
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Model, Traffic, Window

_LARGEST_PHASE = 0.7  # rad; the phase that it recovers falls ever further short of the true one
_RIM = 1 + 1e-5  # keeps the direct light of an LED on the pupil's very edge, whatever the rounding
_STEEPEST_RAY = math.radians(70)  # steeper rays carry little light, and would need endless margins
_DIFFRACTION_MARGIN = 8  # pixels; even a slice in focus spreads this far


def volume_grid(
    optics: IdtOptics, first_row: int = 0, first_column: int = 0, upsample: int = 1
) -> Grid:
    """Return the grid of a volume whose corner lies under this pixel of the frames."""
    pixel_um = optics.pixel_um
    return Grid(
        CHANNELS,
        voxel_um=(optics.z_um.step, pixel_um / upsample, pixel_um / upsample),
        origin_um=(optics.z_um.start, first_row * pixel_um, first_column * pixel_um),
    )


@dataclass(frozen=True)
class BornModel(Model):
    """The model I/B − 1 = 2·Re IFFT2(Σ_z H(u, z)·FFT2(Δε_z)), with Δε = 2·n0·(delta_n + i·kappa).

    H(u, z) = i·(k0²·dz/2)·P(u + u_i)·exp(−i·z·[kz(u + u_i) − kz(u_i)]) / kz(u + u_i).
    The pupil P includes exp(i·[φ(u + u_i) − φ(u_i)]), for its aberration φ.
    """

    geometry: IdtGeometry
    region: Window
    """The part of the camera's frames that is used."""
    periodic: bool = False
    """Whether the sample repeats beyond the frames, so that no margins are needed."""
    communicator: Communicator = SINGLE_PROCESS
    upsample: int = 1
    """The voxels along each side of a pixel. More than one need an `UpsampledBornModel`."""
    nonnegative: bool = False
    """Whether the solver keeps each slice at or above its medium."""

    @property
    def on_camera_grid(self) -> "BornModel":
        """The model with one voxel for each pixel."""
        return self

    @functools.cached_property
    def pupil(self) -> Pupil:
        return self.geometry.pupil

    @functools.cached_property
    def leds(self) -> Doubles:
        """Each frame's (na_row, na_col, brightness, stray light)."""
        return self.geometry.modelled_leds()

    @property
    def grid(self) -> Grid:
        return volume_grid(self.geometry, self.region[0].start, self.region[1].start, self.upsample)

    @property
    def work(self) -> int:
        return math.prod(self.volume_shape[2:])

    @property
    def reach(self) -> int:
        # A slice at depth z casts its image z·tanθ sideways.
        g = self.geometry
        angle = min(math.asin(g.objective_na / g.medium_index), _STEEPEST_RAY)
        reach = max(abs(g.z_um.start), abs(g.z_um.stop)) * math.tan(angle) / g.pixel_um
        return max(math.ceil(reach), _DIFFRACTION_MARGIN)

    @property
    def finished_size(self) -> tuple[int, int]:
        rows, columns = (self.upsample * (side.stop - side.start) for side in self.region)
        return rows, columns

    @functools.cached_property
    def volume_shape(self) -> tuple[int, int, int, int]:
        rows, columns = self.finished_size
        if not self.periodic:  # the FFT wraps around
            rows, columns = (
                self.upsample * fast_length(side // self.upsample + 2 * self.reach)
                for side in (rows, columns)
            )
        return len(CHANNELS), self.geometry.z_um.count, rows, columns

    @property
    def window(self) -> Window:
        """The frames' field of view within the volume."""
        sizes, step = self.finished_size, self.upsample
        margins = np.subtract(self.volume_shape[2:], sizes) // (2 * step) * step
        rows, columns = map(slice, margins.tolist(), (margins + sizes).tolist())
        return rows, columns

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        return slice(0, self.volume_shape[1]), *self.window

    @functools.cached_property
    def basis(self) -> Passband:
        g = self.geometry
        widest = np.hypot(*self.leds[~g.is_dark_field, :2].T).max(initial=0)
        max_na = (self.pupil.na + float(widest)) * _RIM
        cycle_na = self.upsample * g.wavelength_um / g.pixel_um
        return Passband(*self.volume_shape[1:], cycle_na, max_na, self.communicator)

    @property
    def frame_pixels(self) -> int:
        return math.prod(self.volume_shape[2:])

    @property
    def pupil_squared(self) -> float:
        """The square of the largest NA that passes."""
        return min(self.pupil.na**2 * _RIM, self.geometry.medium_index**2 / _RIM)

    @property
    def most_shards(self) -> int:
        return min(self.finished_size[0], self._seen_columns)

    def shardings(self, workers: int) -> Shardings:
        rows = Sharding.even(ROWS, self.volume_shape[2], workers)
        return Shardings(rows, rows.within(self.window[0]), rows, rows)

    def traffic(self, workers: int) -> Traffic:
        (channels, slices, rows, columns), basis = self.volume_shape, self.basis
        reaches = self.operator(range(self.geometry.frame_count), arrays.CPU).reaches
        widths = [count_columns(columns, na / basis.na_per_cycle) for na in reaches]
        column = 8 * rows * (1 - 1 / workers)
        return Traffic(
            channels * slices * self._seen_columns * column, statistics.fmean(widths) * column
        )

    @property
    def _seen_columns(self) -> int:
        return count_columns(self.volume_shape[3], self.basis.max_na / self.basis.na_per_cycle)

    def operator(self, frames: Sequence[int], device: torch.device) -> BornOperator:
        g = self.geometry
        z_step = g.z_um.step / g.wavelength_um
        constants = Constants(
            pupil_squared=self.pupil_squared,
            index_squared=g.medium_index**2,
            z_start=g.z_um.start / g.wavelength_um,
            z_step=z_step,
            gain=math.sqrt(2) * g.medium_index * 2 * math.pi * z_step,
            aberration=(self.pupil.phase / math.tau).astype(np.float32),
        )
        leds = self.leds[list(frames)].astype(np.float32)
        leds[:, 3] = self.pupil.phase_at(*leds.T[:2]) / math.tau
        return KERNEL.on(device)(self.basis, constants, leds, self.window)

    def normal_equations(self, frames: Sequence[int]) -> BornNormalEquations:
        return BornNormalEquations(self.basis, functools.partial(self.operator, frames))

    def voxel_gain(self, frames: Sequence[int]) -> float:
        # Each LED passes two pupils of frequencies, with |2·n0·H| = k0·dz/cosθ.
        g = self.geometry
        pupil = min(1, math.pi * (g.objective_na * g.pixel_um / g.wavelength_um) ** 2)
        obliquity = np.sum(1 / (1 - (g.led_na[list(frames)] / g.medium_index) ** 2))
        return math.tau * g.z_um.step / g.wavelength_um * math.sqrt(2 * pupil * obliquity)

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        return self.geometry.by_direction(frames)

    def constrain(self, volume: Tensor) -> Tensor:
        return raise_to_medium(volume, self._seen(volume), self.communicator)

    def finish(self, volume: Tensor) -> Tensor:
        """Cut the margins off, and put the medium at zero. Frames say nothing of a slice's mean.

        Most of a slice is usually medium, so its level is the median, unless it is the least value.
        """
        seen, rows = self._seen(volume), self.shardings(self.communicator.size).frames
        level = (lambda planes: planes.amin((1, 2))) if self.nonnegative else medians
        levels = [plane_statistics(level, channel, rows, self.communicator) for channel in seen]
        return arrays.empty(seen.shape).copy_(seen).sub_(torch.stack(levels).cpu()[..., None, None])

    def _seen(self, volume: Tensor) -> Tensor:
        """Return a view of this worker's part of the volume without its margins."""
        rows, columns = self.window
        held = self.communicator.own(self.shardings(self.communicator.size).volume)
        return narrowed(
            volume[..., columns], ROWS, overlap(held, range(rows.start, rows.stop)), held
        )

    def caution(self, finished: Tensor) -> str | None:
        g = self.geometry
        phase = math.tau * g.z_um.step / g.wavelength_um * finished[0].sum(0)
        phase = self.communicator.gather(phase, self.shardings(self.communicator.size).frames)
        lobes = lobes_caution(finished, self.communicator)  # every shard must take part
        return phase_caution(phase, _LARGEST_PHASE, "born", "multislice") or lobes

    def doubt(self, finished: Tensor) -> Doubt | None:
        return sign_doubt(finished, self.communicator)
