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
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.idt.operators import passband_kernels as packing
from distrecon.numerics import arrays, threads
from distrecon.numerics.arrays import Floats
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
        return np.ascontiguousarray(self._half_plane()[:, self.starts // LANES].swapaxes(0, 1))

    @property
    def _half_shape(self) -> tuple[int, int]:
        return self.rows, self.columns // 2 + 1

    @property
    def _length(self) -> int:
        """The size of the flattened half plane, filled up to whole tiles."""
        return math.ceil(math.prod(self._half_shape) / LANES) * LANES

    def _half_plane(self) -> Floats:
        rows, columns = np.fft.fftfreq(self.rows), np.fft.rfftfreq(self.columns)
        flat = np.reshape(np.meshgrid(rows, columns, indexing="ij"), (2, -1))
        na = np.full((2, self._length), _UNSEEN, np.float32)
        # The grid cannot tell u from −u at the Nyquist frequency, so the model leaves it out.
        na[:, : flat.shape[1]] = np.where(abs(flat) > 0.5 - 1e-9, _UNSEEN, flat * self.na_per_cycle)
        return na.reshape(2, -1, LANES)

    def analyse(self, volume: Tensor) -> Tensor:
        if not volume.is_cpu:
            return self.analyse_with_torch(volume)
        coefficients = arrays.empty(self.shape)
        planes, target = volume.numpy(), coefficients.numpy()

        def transform(z: int) -> None:
            delta_n, kappa = (self._spectrum(plane) for plane in planes[:, z])
            packing.split_sides(delta_n, kappa, self.starts, z, target)

        threads.for_each(transform, range(self.slices))
        return coefficients

    def synthesise(self, coefficients: Tensor) -> Tensor:
        if not coefficients.is_cpu:
            return self.synthesise_with_torch(coefficients)
        volume = arrays.empty((2, self.slices, self.rows, self.columns))
        planes, source = volume.numpy(), coefficients.numpy()

        def transform(z: int) -> None:
            delta_n, kappa = (np.zeros(self._length, np.complex64) for _ in range(2))
            packing.join_sides(source, self.starts, z, delta_n, kappa)
            planes[0, z], planes[1, z] = self._plane(delta_n), self._plane(kappa)

        threads.for_each(transform, range(self.slices))
        return volume

    def new_spectra(self, frames: int) -> Floats:
        """Return an empty array for frames' spectra: (tile, frame, real or imaginary, lane)."""
        return arrays.empty((len(self.starts), frames, 2, LANES)).numpy()

    def to_spectra(self, frames: Tensor) -> Floats:
        """Return the spectra of frames on the CPU, as (tile, frame, real or imaginary, lane)."""
        planes = frames.numpy()
        spectra = self.new_spectra(len(planes))
        threads.for_each(
            lambda i: packing.to_tiles(self._spectrum(planes[i]), self.starts, i, spectra),
            range(len(planes)),
        )
        return spectra

    def to_frames(self, spectra: Floats) -> Tensor:
        """Return the frames (frame, row, column) of spectra laid out as `to_spectra` gives them."""
        frames = arrays.empty((spectra.shape[1], self.rows, self.columns))
        planes = frames.numpy()

        def transform(i: int) -> None:
            spectrum = np.zeros(self._length, np.complex64)
            packing.from_tiles(spectra, self.starts, i, spectrum)
            planes[i] = self._plane(spectrum)

        threads.for_each(transform, range(len(planes)))
        return frames

    def _spectrum(self, plane: Floats) -> packing.Spectrum:
        flat: packing.Spectrum = scipy.fft.rfft2(plane, norm="ortho").reshape(-1)
        return flat if len(flat) == self._length else np.pad(flat, (0, self._length - len(flat)))

    def _plane(self, spectrum: packing.Spectrum) -> Floats:
        half = spectrum[: math.prod(self._half_shape)].reshape(self._half_shape)
        # In two steps, because irfft2 would copy the spectrum first.
        half = scipy.fft.ifft(half, axis=0, norm="ortho", overwrite_x=True)
        return scipy.fft.irfft(half, self.columns, norm="ortho")  # type: ignore[no-any-return]

    def analyse_with_torch(self, volume: Tensor) -> Tensor:
        """Return a volume's coefficients, as `analyse` does, on any device."""
        delta_n, kappa = self.fft(volume)
        return self.pack(torch.stack([1j * delta_n - kappa, -1j * delta_n - kappa]) / math.sqrt(2))

    def synthesise_with_torch(self, coefficients: Tensor) -> Tensor:
        """Return the volume of these coefficients, as `synthesise` does, on any device."""
        plus, minus = self.unpack(coefficients)
        return self.ifft(torch.stack([1j * (minus - plus), -(plus + minus)]) / math.sqrt(2))

    def fft(self, planes: Tensor) -> Tensor:
        """Return the complex spectra (..., frequency) of real planes (..., row, column)."""
        flat = torch.fft.rfft2(planes, norm="ortho").flatten(-2)
        flat = torch.nn.functional.pad(flat, (0, self._length - flat.shape[-1]))
        return flat[..., self._positions(planes.device)]

    def ifft(self, spectra: Tensor) -> Tensor:
        """Return the real planes (..., row, column) of complex spectra (..., frequency)."""
        flat = spectra.new_zeros((*spectra.shape[:-1], self._length))
        flat[..., self._positions(spectra.device)] = spectra
        half = flat[..., : math.prod(self._half_shape)].unflatten(-1, self._half_shape)
        planes: Tensor = torch.fft.irfft2(half, (self.rows, self.columns), norm="ortho")
        return planes

    def _positions(self, device: torch.device) -> Tensor:
        return torch.as_tensor((self.starts[:, None] + np.arange(LANES)).ravel(), device=device)

    @staticmethod
    def unpack(coefficients: Tensor) -> Tensor:
        """Return coefficients as a complex tensor (side, slice, frequency)."""
        return torch.complex(*coefficients.unbind(3)).permute(1, 2, 0, 3).flatten(2)

    @staticmethod
    def pack(sides: Tensor) -> Tensor:
        """Return a complex tensor (side, slice, frequency) as coefficients in tiles."""
        parts = torch.view_as_real(sides.unflatten(2, (-1, LANES)))
        return parts.permute(2, 0, 1, 4, 3).contiguous()
