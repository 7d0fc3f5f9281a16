"""One block's linear operator, by the Fourier diffraction theorem."""

import functools
import math
import threading
from dataclasses import dataclass

import finufft
import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.odt.operators.spectra import AxialSpectra
from distrecon.numerics import threads
from distrecon.numerics.row_filters import ramp
from distrecon.operators.protocols import PreconditionedOperator

Complexes = NDArray[np.complex64]
Reals = NDArray[np.float64]

STEEPEST = 0.9
"""The sine of the steepest ray. The gain 1/cos grows without bound, and no camera is that wide."""

_ACCURACY = 1e-4


@dataclass(frozen=True)
class EwaldCap:
    """The part of the Ewald sphere that a frame samples. Frequencies are in cycles a pixel."""

    basis: AxialSpectra
    width: int
    """The width of the frames' transform: enough for the volume's corners not to wrap around."""
    cycles: float
    """The light's frequency in the medium."""
    phase_per_voxel: float
    """The phase in radians that a unit of delta_n adds across one voxel: k0 times its side."""

    @functools.cached_property
    def across(self) -> Reals:
        return np.fft.fftfreq(self.width).astype(np.float64)

    @functools.cached_property
    def cosines(self) -> Reals:
        """The cosine of each (row, column) frequency's angle to the light, or 0 if unsampled."""
        upward = np.fft.fftfreq(self.basis.slices)[:, None]
        sines = np.hypot(upward, self.across) / self.cycles
        cosines = np.sqrt(np.maximum(1 - sines**2, 0))
        on_grid = np.hypot(self.across, self.cycles * (1 - cosines)) < 0.5
        return np.where((sines < STEEPEST) & on_grid, cosines, 0)

    @functools.cached_property
    def gains(self) -> Reals:
        """The gain k0·dz/cos of each (row, column) frequency, or 0 if it is not sampled."""
        seen = self.cosines > 0
        return np.where(seen, self.phase_per_voxel / np.where(seen, self.cosines, 1), 0)

    @functools.cached_property
    def spacing(self) -> Reals:
        """The area of the volume's spectrum that a sample stands for, per radian and per cycle."""
        return scipy.fft.fft(scipy.fft.irfft(ramp(self.width))).real / self.cosines.clip(0.1)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class EwaldOperator(PreconditionedOperator):
    """The operator Ψ(u) = i·(k0·dz/cos)·F(u_t·t + (u_z − n0/λ)·s), at the axis.

    F is the spectrum of delta_n + i·kappa, t points across the detector and s along the light.
    The non-uniform FFT is that of Barnett, Magland and af Klinteberg, "A Parallel Nonuniform Fast
    Fourier Transform Library Based on an 'Exponential of Semicircle' Kernel". It runs on the CPU.
    """

    cap: EwaldCap
    frames: tuple[int, ...]
    angles_rad: Reals
    centre: float
    rows: slice
    """The slices of the volume that the camera's rows face."""
    columns: int

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return 2 * len(self.frames), self.rows.stop - self.rows.start, self.columns

    @property
    def usual_gain(self) -> float:
        return self.cap.basis.side * float(np.mean(self.cap.gains**2))

    def forward(self, x: Tensor) -> Tensor:
        planes = torch.view_as_complex(x.cpu()).numpy()
        spectra = np.zeros((len(self.frames), *self.cap.gains.shape), np.complex64)

        def sample(k: int) -> None:
            plan, where, factors = self._samples(k)
            spectra[where] = plan.execute(planes[k]).reshape(factors.shape) * factors

        threads.for_each(sample, self._sampled)
        return self._to_frames(spectra).to(x.device)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        self.add_spectra(self.to_spectra(frames), total)

    def add_spectra(self, spectra: Complexes, total: Tensor) -> None:
        """Add the adjoint of frames to `total`, given their spectra from `to_spectra`."""

        def spread(k: int) -> None:
            plan, where, factors = self._samples(k)
            plane = plan.execute_adjoint((spectra[where] * factors.conj()).ravel())
            total[k] += torch.view_as_real(torch.from_numpy(plane)).to(total.device)

        threads.for_each(spread, self._sampled)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        # A ray meets itself along its length, and evenly spread views meet where they crowd.
        cap = self.cap
        gains = cap.gains**2 * (cap.basis.side + len(self.frames) / (math.pi * cap.spacing))
        response = (1 / (1 + gamma * gains)).astype(np.float32)
        return self._to_frames(self.to_spectra(frames) * response).to(frames.device)

    def to_spectra(self, frames: Tensor, extend_rows: bool = False) -> Complexes:
        """Return the complex spectra (frame, row, column) of the frames, padded with zeros.

        With `extend_rows`, the first and last rows fill the margins above and below.
        """
        planes = frames.cpu().numpy()
        fields = np.zeros((len(self.frames), *self.cap.gains.shape), np.complex64)
        seen = fields[:, self.rows, : self.columns]
        seen.real, seen.imag = planes[::2], planes[1::2]
        if extend_rows:
            fields[:, : self.rows.start, : self.columns] = seen[:, :1]
            fields[:, self.rows.stop :, : self.columns] = seen[:, -1:]
        workers = torch.get_num_threads()
        return scipy.fft.fft2(fields, norm="ortho", overwrite_x=True, workers=workers)  # type: ignore[no-any-return]

    def _to_frames(self, spectra: Complexes) -> Tensor:
        workers = torch.get_num_threads()
        fields = scipy.fft.ifft2(spectra, norm="ortho", overwrite_x=True, workers=workers)
        seen = fields[:, self.rows, : self.columns]
        return torch.from_numpy(np.stack([seen.real, seen.imag], 1).reshape(self.frames_shape))

    @property
    def _sampled(self) -> list[int]:
        return np.flatnonzero(self.cap.cosines[self.cap.basis.kept].any(1)).tolist()

    def _samples(
        self, k: int
    ) -> tuple[finufft.Plan, tuple[slice, int, NDArray[np.intp]], Complexes]:
        """Return plane k's transform, its samples' places in the spectra, and their gains."""
        cap, side = self.cap, self.cap.basis.side
        row = int(cap.basis.kept[k])
        columns = np.flatnonzero(cap.cosines[row])
        across = math.tau * cap.across[columns]
        along = math.tau * cap.cycles * (cap.cosines[row, columns] - 1)
        cos, sin = np.cos(self.angles_rad)[:, None], np.sin(self.angles_rad)[:, None]
        y, x = across * sin + along * cos, across * cos - along * sin
        plan = _plan(side, threading.get_ident())
        plan.setpts(y.astype(np.float32).ravel(), x.astype(np.float32).ravel())
        # The library counts voxels from side // 2, and the frames' columns start left of the axis.
        shift = (x + y) * ((side - 1) / 2 - side // 2) - across * self.centre + math.pi / 2
        shift = (shift % math.tau).astype(np.float32)
        gains = (cap.gains[row, columns] / math.sqrt(cap.width)).astype(np.float32)
        return plan, (slice(None), row, columns), gains * (np.cos(shift) + 1j * np.sin(shift))


@functools.lru_cache(maxsize=256)
def _plan(side: int, thread: int) -> finufft.Plan:
    """Return a non-uniform FFT's plan. Each thread has its own, because a plan holds its points."""
    return finufft.Plan(
        2, (side, side), eps=_ACCURACY, dtype="complex64", nthreads=1, upsampfac=1.25
    )
