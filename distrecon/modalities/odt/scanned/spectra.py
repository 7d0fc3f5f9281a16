"""The basis in which the linear models act on each lateral frequency alone."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays, batches, devices


@dataclass(frozen=True)
class LateralSpectra:
    """The `Basis` of delta_n + i·kappa, transformed within each slice, up to `most_na`.

    Coefficients have the axes (slice, frequency, real or imaginary part).
    """

    slices: int
    sides: tuple[int, int]
    pixel: float
    """The side of a pixel, in vacuum wavelengths."""
    most_na: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slices, len(self._kept), 2

    @functools.cached_property
    def frequencies(self) -> NDArray[np.float64]:
        """The kept frequencies as numerical apertures, with the axes (row or column, frequency)."""
        return self._every_frequency().numpy()[:, self._kept]

    def analyse(self, volume: Tensor) -> Tensor:
        return torch.view_as_real(self.of_planes(volume[0], volume[1]))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        volume = arrays.empty((2, self.slices, *self.sides), coefficients.device)
        self.to_planes(torch.view_as_complex(coefficients), volume[0], volume[1])
        return volume

    def of_planes(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return the kept part (plane, frequency) of the spectra of complex planes."""
        kept = devices.resident(self._kept, real.device)
        spectra = torch.view_as_complex(arrays.empty((len(real), len(kept), 2), real.device))

        def transform(some: slice) -> None:
            whole = torch.fft.fft2(torch.complex(real[some], imaginary[some]), norm="ortho")
            spectra[some] = whole.flatten(1)[:, kept]

        batches.for_each(transform, len(real), 24 * math.prod(self.sides), real.device)
        return spectra

    def to_planes(self, spectra: Tensor, real: Tensor, imaginary: Tensor) -> None:
        """Write the two parts of the planes that have these spectra, and no other frequency."""
        kept = devices.resident(self._kept, spectra.device)

        def transform(some: slice) -> None:
            whole = spectra.new_zeros((len(spectra[some]), *self.sides))
            whole.flatten(1)[:, kept] = spectra[some]
            values = torch.fft.ifft2(whole, norm="ortho")
            real[some], imaginary[some] = values.real, values.imag

        batches.for_each(transform, len(real), 24 * math.prod(self.sides), real.device)

    @functools.cached_property
    def _kept(self) -> NDArray[np.intp]:
        return np.flatnonzero(self._every_frequency().square().sum(0) <= self.most_na**2)

    def _every_frequency(self) -> Tensor:
        axes = (torch.fft.fftfreq(side, self.pixel, dtype=torch.float64) for side in self.sides)
        return torch.cartesian_prod(*axes).T
