"""The real 2D Fourier transform of whole planes. It is unitary."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.idt.operators.passband_kernels import Spectrum
from distrecon.numerics import arrays, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import LANES

SpectrumFunction = Callable[..., object]
"""A function(index, *spectra) that reads or fills the flattened spectra of planes[:, index]."""

Limits = Sequence[float]
"""For each index, the frequency along x, in cycles a pixel, beyond which nothing matters."""


@dataclass(frozen=True)
class HalfPlane:
    """The transform of whole planes. A spectrum is flattened, and filled up to whole tiles."""

    rows: int
    columns: int

    @property
    def plane_shape(self) -> tuple[int, int]:
        """The shape of the part of a plane that this process holds."""
        return self.rows, self.columns

    @property
    def length(self) -> int:
        """The length of a flattened spectrum."""
        return math.ceil(math.prod(self._shape) / LANES) * LANES

    def cycles(self) -> NDArray[np.float64]:
        """Return a spectrum's frequencies in cycles a pixel, as (along rows or columns, place)."""
        rows, columns = np.fft.fftfreq(self.rows), np.fft.rfftfreq(self.columns)
        return np.reshape(np.meshgrid(rows, columns, indexing="ij"), (2, -1))

    def for_each_spectrum(self, planes: Floats, use: SpectrumFunction, limits: Limits) -> None:
        """Transform planes (channel, index, row, column), and pass each index's spectra on."""

        def transform(index: int) -> None:
            spectra = (self._fft(arrays.borrow(plane)).numpy() for plane in planes[:, index])
            use(index, *map(self._flattened, spectra))

        threads.for_each(transform, range(planes.shape[1]))

    def fill_planes(self, planes: Floats, fill: SpectrumFunction, limits: Limits) -> None:
        """Set planes (channel, index, row, column) to those of the spectra that `fill` writes."""

        def transform(index: int) -> None:
            for plane, half in zip(
                planes[:, index], self._filled(fill, index, len(planes)), strict=True
            ):
                # In two steps, because irfft2 would copy the spectrum first.
                half = scipy.fft.ifft(half, axis=0, norm="ortho", overwrite_x=True)
                out = torch.from_numpy(plane)
                torch.fft.irfft(torch.from_numpy(half), self.columns, norm="ortho", out=out)

        threads.for_each(transform, range(planes.shape[1]))

    def fft(self, planes: Tensor) -> Tensor:
        """Return the spectra (..., place) of planes (..., row, column), on any device."""
        flat = self._fft(planes).flatten(-2)
        return torch.nn.functional.pad(flat, (0, self.length - flat.shape[-1]))

    def ifft(self, spectra: Tensor) -> Tensor:
        """Return the planes (..., row, column) of spectra (..., place), on any device."""
        return self._ifft(spectra[..., : math.prod(self._shape)].unflatten(-1, self._shape))

    @property
    def _shape(self) -> tuple[int, int]:
        """The shape of a spectrum before it is flattened."""
        return self.rows, self.columns // 2 + 1

    def _fft(self, planes: Tensor) -> Tensor:
        return torch.fft.rfft2(planes, norm="ortho")  # type: ignore[no-any-return]

    def _ifft(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft2(spectra, (self.rows, self.columns), norm="ortho")  # type: ignore[no-any-return]

    def _flattened(self, spectrum: Spectrum) -> Spectrum:
        flat = spectrum.reshape(-1)
        return flat if len(flat) == self.length else np.pad(flat, (0, self.length - len(flat)))

    def _filled(self, fill: SpectrumFunction, index: int, channels: int) -> list[Spectrum]:
        spectra = [np.zeros(self.length, np.complex64) for _ in range(channels)]
        fill(index, *spectra)
        return [each[: math.prod(self._shape)].reshape(self._shape) for each in spectra]
