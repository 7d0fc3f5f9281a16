"""The basis in which the Born model acts on each lateral frequency alone.

With D and K the 2D spectra of a slice of delta_n and of kappa, a frame's spectrum at u has two
sides. Light scattered to u_i + u carries i(D + iK)/√2, and light scattered to u_i − u carries
−i(D − iK)/√2. Those two numbers are the coefficients. They are kept on the real FFT's half plane,
and only where some LED lets them through the pupil.

Frequencies come in tiles of `LANES` neighbours, so coefficients have the axes
(tile, side, slice, real or imaginary part, lane).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.idt.operators import passband_kernels as packing
from distrecon.modalities.idt.operators.half_plane import HalfPlane
from distrecon.modalities.idt.operators.sharded_half_plane import ShardedHalfPlane
from distrecon.numerics import arrays, batches, devices
from distrecon.numerics.arrays import Floats
from distrecon.numerics.communicator import SINGLE_PROCESS, Communicator
from distrecon.numerics.simd import LANES

_UNSEEN = 1e3  # a frequency, as an NA, that no pupil passes


@dataclass(frozen=True)
class Passband:
    """The frequencies of a periodic grid up to `max_na`, as a `Basis` of volumes on that grid."""

    slices: int
    rows: int
    columns: int
    na_per_cycle: float
    """The NA of one cycle a pixel: wavelength over pixel size."""
    max_na: float
    communicator: Communicator = SINGLE_PROCESS

    @functools.cached_property
    def transform(self) -> HalfPlane:
        """The Fourier transform of this process's part of a plane."""
        if self.communicator.size == 1:
            return HalfPlane(self.rows, self.columns)
        most_cycles = self.max_na / self.na_per_cycle
        return ShardedHalfPlane(self.rows, self.columns, self.communicator, most_cycles)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.starts), 2, self.slices, 2, LANES)

    @functools.cached_property
    def starts(self) -> NDArray[np.int64]:
        """Where each tile starts in the flattened half plane."""
        seen = (np.hypot(*self._half_plane()) <= self.max_na).any(axis=1)
        return np.flatnonzero(seen) * LANES

    @functools.cached_property
    def frequencies(self) -> Floats:
        """The frequencies as NAs: (tile, along rows or columns, lane)."""
        return np.ascontiguousarray(self._half_plane()[:, self._tiles].swapaxes(0, 1))

    def _half_plane(self) -> Floats:
        flat = self.transform.cycles()
        na = np.full((2, self.transform.length), _UNSEEN, np.float32)
        # The grid cannot tell u from −u at the Nyquist frequency, so the model leaves it out.
        na[:, : flat.shape[1]] = np.where(abs(flat) > 0.5 - 1e-9, _UNSEEN, flat * self.na_per_cycle)
        return na.reshape(2, -1, LANES)

    def analyse(self, volume: Tensor) -> Tensor:
        if not volume.is_cpu:
            return self.analyse_with_torch(volume)
        coefficients = arrays.empty(self.shape)
        starts, target = self.starts, coefficients.numpy()
        self.transform.for_each_spectrum(
            volume.numpy(),
            lambda z, *spectra: packing.split_sides(*spectra, starts, z, target),
            self._limits([self.max_na] * self.slices),
        )
        return coefficients

    def synthesise(self, coefficients: Tensor) -> Tensor:
        if not coefficients.is_cpu:
            return self.synthesise_with_torch(coefficients)
        volume = arrays.empty((2, self.slices, *self.transform.plane_shape))
        fill = functools.partial(packing.join_sides, coefficients.numpy(), self.starts)
        self.transform.fill_planes(volume.numpy(), fill, self._limits([self.max_na] * self.slices))
        return volume

    def new_spectra(self, frames: int, device: torch.device) -> Tensor:
        """Return an empty array for frames' spectra: (tile, frame, real or imaginary, lane)."""
        return arrays.empty((len(self.starts), frames, 2, LANES), device)

    def to_spectra(self, frames: Tensor, reaches: Sequence[float]) -> Tensor:
        """Return the spectra of frames, as (tile, frame, real or imaginary, lane).

        `reaches` gives the largest NA along x that each frame's LED lets through.
        """
        if not frames.is_cpu:
            return self.pack(self._fft(frames))
        spectra = self.new_spectra(len(frames), frames.device)
        starts, target = self.starts, spectra.numpy()
        self.transform.for_each_spectrum(
            frames.numpy()[None],
            lambda i, spectrum: packing.to_tiles(spectrum, starts, i, target),
            self._limits(reaches),
        )
        return spectra

    def to_frames(self, spectra: Tensor, reaches: Sequence[float]) -> Tensor:
        """Return the frames (frame, row, column) of spectra laid out as `to_spectra` gives them."""
        if not spectra.is_cpu:
            return self._ifft(self.unpack(spectra))
        frames = arrays.empty((spectra.shape[1], *self.transform.plane_shape))
        fill = functools.partial(packing.from_tiles, spectra.numpy(), self.starts)
        self.transform.fill_planes(frames.numpy()[None], fill, self._limits(reaches))
        return frames

    def _limits(self, reaches: Sequence[float]) -> list[float]:
        return [na / self.na_per_cycle for na in reaches]

    def analyse_with_torch(self, volume: Tensor) -> Tensor:
        """Return a volume's coefficients, as `analyse` does, on any device."""
        coefficients = arrays.empty(self.shape, volume.device)
        for z in self._batches():
            delta_n, kappa = self._fft(volume[:, z]).mul_(-math.sqrt(0.5))
            coefficients[:, :, z] = self.pack(
                torch.stack([kappa - 1j * delta_n, kappa + 1j * delta_n])
            )
        return coefficients

    def synthesise_with_torch(self, coefficients: Tensor) -> Tensor:
        """Return the volume of these coefficients, as `synthesise` does, on any device."""
        volume = arrays.empty((2, self.slices, *self.transform.plane_shape), coefficients.device)
        for z in self._batches():
            plus, minus = self.unpack(coefficients[:, :, z]).mul_(-math.sqrt(0.5))
            volume[:, z] = self._ifft(torch.stack([1j * (plus - minus), plus + minus]))
        return volume

    def _batches(self) -> list[slice]:
        """Return the slices that are transformed together, which are the same on every shard."""
        return batches.split(self.slices, 40 * self.rows * self.columns / self.communicator.size)

    def _fft(self, planes: Tensor) -> Tensor:
        """Return the complex spectra (..., frequency) of real planes (..., row, column)."""
        tiles: Tensor = self.transform.fft(planes).unflatten(-1, (-1, LANES))
        return tiles.index_select(-2, devices.resident(self._tiles, planes.device)).flatten(-2)

    def _ifft(self, spectra: Tensor) -> Tensor:
        """Return the real planes (..., row, column) of complex spectra (..., frequency)."""
        tiles = spectra.new_zeros((*spectra.shape[:-1], self.transform.length // LANES, LANES))
        places = devices.resident(self._tiles, spectra.device)
        tiles.index_copy_(-2, places, spectra.unflatten(-1, (-1, LANES)))
        return self.transform.ifft(tiles.flatten(-2))

    @functools.cached_property
    def _tiles(self) -> NDArray[np.int64]:
        return self.starts // LANES

    @staticmethod
    def unpack(tiles: Tensor) -> Tensor:
        """Return (tile, …, real or imaginary part, lane) as a complex tensor (…, frequency)."""
        return torch.complex(*tiles.unbind(-2)).movedim(0, -2).flatten(-2)

    @staticmethod
    def pack(values: Tensor) -> Tensor:
        """Return a complex tensor (…, frequency) in tiles, which undoes `unpack`."""
        parts = torch.view_as_real(values.unflatten(-1, (-1, LANES)))
        return parts.mT.movedim(-3, 0).contiguous()
