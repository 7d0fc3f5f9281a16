"""The basis in which ODT's linear models act on each frequency along the axis alone."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class AxialSpectra:
    """The `Basis` of delta_n + i·kappa, transformed along z, below `most_cycles` a voxel.

    Coefficients have the axes (frequency, y, x, real or imaginary part).
    """

    slices: int
    side: int
    most_cycles: float

    @functools.cached_property
    def kept(self) -> NDArray[np.intp]:
        """The indices, in the FFT along z, of the frequencies that are kept."""
        return np.flatnonzero(abs(np.fft.fftfreq(self.slices)) < self.most_cycles)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.kept), self.side, self.side, 2

    def analyse(self, volume: Tensor) -> Tensor:
        spectra = torch.fft.fft(torch.complex(*volume), dim=0, norm="ortho")
        return torch.view_as_real(spectra[self.kept].contiguous())

    def synthesise(self, coefficients: Tensor) -> Tensor:
        spectra = coefficients.new_zeros((self.slices, *self.shape[1:]))
        spectra[self.kept] = coefficients
        index = torch.fft.ifft(torch.view_as_complex(spectra), dim=0, norm="ortho")
        return torch.view_as_real(index).movedim(-1, 0).contiguous()
