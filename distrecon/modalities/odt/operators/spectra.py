"""The basis in which ODT's linear models act on each frequency along the axis alone."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import devices
from distrecon.numerics.communicator import SINGLE_PROCESS, Communicator
from distrecon.numerics.sharding import ROWS, SLICES, Sharding, as_slice


@dataclass(frozen=True)
class AxialSpectra:
    """The `Basis` of delta_n + i·kappa, transformed along z, below `most_cycles` a voxel.

    Coefficients have the axes (frequency, y, x, real or imaginary part). A worker holds some slices
    of a volume and some frequencies of its coefficients. In between, it holds some rows of all.
    """

    slices: int
    side: int
    most_cycles: float
    communicator: Communicator = SINGLE_PROCESS

    @functools.cached_property
    def kept(self) -> NDArray[np.intp]:
        """The indices, in the FFT along z, of the frequencies that are kept."""
        return np.flatnonzero(abs(np.fft.fftfreq(self.slices)) < self.most_cycles)

    @functools.cached_property
    def own(self) -> NDArray[np.intp]:
        """The indices of the kept frequencies that this worker holds."""
        return self.kept[as_slice(self.communicator.own(self.by_frequency(SLICES)))]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.own), self.side, self.side, 2

    def kept_on(self, device: torch.device) -> Tensor:
        """Return `kept` on this device."""
        return devices.constant(self.kept, device)

    def by_frequency(self, axis: int) -> Sharding:
        """Return how the workers share the kept frequencies, if those lie along this axis."""
        return Sharding.even(axis, len(self.kept), self.communicator.size)

    def analyse(self, volume: Tensor) -> Tensor:
        reshard, (by_slice, by_row) = self.communicator.reshard, self._shardings
        spectra = reshard(torch.complex(*volume), by_slice, by_row)
        spectra = torch.fft.fft(spectra, dim=0, norm="ortho")[self.kept_on(volume.device)]
        return torch.view_as_real(reshard(spectra, by_row, self.by_frequency(SLICES)).contiguous())

    def synthesise(self, coefficients: Tensor) -> Tensor:
        reshard, (by_slice, by_row) = self.communicator.reshard, self._shardings
        kept = reshard(torch.view_as_complex(coefficients), self.by_frequency(SLICES), by_row)
        index = kept.new_zeros((self.slices, *kept.shape[1:]))
        index[self.kept_on(kept.device)] = kept
        del kept
        index = reshard(torch.fft.ifft(index, dim=0, norm="ortho"), by_row, by_slice)
        return torch.view_as_real(index).movedim(-1, 0).contiguous()

    @property
    def _shardings(self) -> tuple[Sharding, Sharding]:
        workers = self.communicator.size
        return Sharding.even(SLICES, self.slices, workers), Sharding.even(ROWS, self.side, workers)
