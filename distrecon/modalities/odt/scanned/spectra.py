"""The basis in which the linear models act on each lateral frequency alone."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.numerics import arrays, threads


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
    def frequencies(self) -> Tensor:
        """The kept frequencies as numerical apertures, with the axes (row or column, frequency)."""
        return self._every_frequency()[:, self._kept]

    def analyse(self, volume: Tensor) -> Tensor:
        return torch.view_as_real(self.of_planes(volume[0], volume[1]))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        volume = arrays.empty((2, self.slices, *self.sides), coefficients.device)
        self.to_planes(torch.view_as_complex(coefficients), volume[0], volume[1])
        return volume

    def of_planes(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return the kept part (plane, frequency) of the spectra of complex planes."""
        kept = self._kept.to(real.device)
        spectra = torch.view_as_complex(arrays.empty((len(real), len(kept), 2), real.device))

        def transform(plane: int) -> None:
            whole = torch.fft.fft2(torch.complex(real[plane], imaginary[plane]), norm="ortho")
            spectra[plane] = whole.flatten()[kept]

        threads.for_each(transform, range(len(real)))
        return spectra

    def to_planes(self, spectra: Tensor, real: Tensor, imaginary: Tensor) -> None:
        """Write the two parts of the planes that have these spectra, and no other frequency."""
        kept = self._kept.to(spectra.device)

        def transform(plane: int) -> None:
            whole = spectra.new_zeros(self.sides)
            whole.flatten()[kept] = spectra[plane]
            values = torch.fft.ifft2(whole, norm="ortho")
            real[plane], imaginary[plane] = values.real, values.imag

        threads.for_each(transform, range(len(spectra)))

    @functools.cached_property
    def _kept(self) -> Tensor:
        return (self._every_frequency().square().sum(0) <= self.most_na**2).nonzero()[:, 0]

    def _every_frequency(self) -> Tensor:
        axes = (torch.fft.fftfreq(side, self.pixel, dtype=torch.float64) for side in self.sides)
        return torch.cartesian_prod(*axes).T
