"""The basis in which the linear models act on each lateral frequency alone."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor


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
        planes = self.to_planes(torch.view_as_complex(coefficients))
        return torch.view_as_real(planes).movedim(-1, 0).contiguous()

    def of_planes(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return the kept part (plane, frequency) of the spectra of complex planes."""
        spectra: Tensor = torch.fft.fft2(torch.complex(real, imaginary), norm="ortho")
        return spectra.flatten(1).index_select(1, self._kept.to(spectra.device))

    def to_planes(self, spectra: Tensor) -> Tensor:
        """Return the complex planes that have these spectra, and no other frequency."""
        whole = spectra.new_zeros((len(spectra), *self.sides))
        whole.flatten(1).index_copy_(1, self._kept.to(spectra.device), spectra)
        planes: Tensor = torch.fft.ifft2(whole, norm="ortho")
        return planes

    @functools.cached_property
    def _kept(self) -> Tensor:
        return (self._every_frequency().square().sum(0) <= self.most_na**2).nonzero()[:, 0]

    def _every_frequency(self) -> Tensor:
        axes = (torch.fft.fftfreq(side, self.pixel, dtype=torch.float64) for side in self.sides)
        return torch.cartesian_prod(*axes).T
