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
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.row_filters import ramp, without_gaps
from distrecon.numerics.sharding import ROWS, Sharding, as_slice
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

    A worker holds some rows of all frames. It transforms some whole frames, and samples some
    frequencies along the axis for all, with a transpose between these steps.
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
        return 2 * len(self.frames), len(self._communicator.own(self._by_row)), self.columns

    @property
    def own_frames(self) -> tuple[int, ...]:
        """The frames whose spectra `to_spectra` gives on this worker."""
        return self.frames[as_slice(self._communicator.own(self._by_frame(-3)))]

    @property
    def usual_gain(self) -> float:
        return self.cap.basis.side * float(np.mean(self.cap.gains**2))

    def forward(self, x: Tensor) -> Tensor:
        planes = torch.view_as_complex(x.cpu()).numpy()
        samples = np.zeros((len(self.frames), len(planes), self.cap.width), np.complex64)

        def sample(k: int) -> None:
            plan, where, factors = self._samples(k)
            samples[where] = plan.execute(planes[k]).reshape(factors.shape) * factors

        threads.for_each(sample, self._sampled)
        spectra = np.zeros((len(self.own_frames), *self.cap.gains.shape), np.complex64)
        spectra[:, self.cap.basis.kept] = self._communicator.reshard(
            torch.from_numpy(samples), self.cap.basis.by_frequency(ROWS), self._by_frame(-3)
        ).numpy()
        return self._to_frames(spectra).to(x.device)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        self.add_spectra(self.to_spectra(frames), total)

    def add_spectra(self, spectra: Complexes, total: Tensor) -> None:
        """Add the adjoint of frames to `total`, given their spectra from `to_spectra`."""
        basis = self.cap.basis
        samples = self._communicator.reshard(
            torch.from_numpy(spectra[:, basis.kept]), self._by_frame(-3), basis.by_frequency(ROWS)
        ).numpy()

        def spread(k: int) -> None:
            plan, where, factors = self._samples(k)
            plane = plan.execute_adjoint((samples[where] * factors.conj()).ravel())
            total[k] += torch.view_as_real(torch.from_numpy(plane)).to(total.device)

        threads.for_each(spread, self._sampled)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        # A ray meets itself along its length, and evenly spread views meet where they crowd.
        cap = self.cap
        gains = cap.gains**2 * (cap.basis.side + len(self.frames) / (math.pi * cap.spacing))
        response = (1 / (1 + gamma * gains)).astype(np.float32)
        return self._to_frames(self.to_spectra(frames) * response).to(frames.device)

    def to_spectra(self, frames: Tensor, fill: bool = False) -> Complexes:
        """Return the complex spectra (frame, row, column) of `own_frames`, padded with zeros.

        With `fill`, bad pixels are bridged, and the first and last rows fill the margins.
        """
        parts = frames.unflatten(0, (-1, 2))
        whole = self._communicator.reshard(parts, self._by_row, self._by_frame(-4)).flatten(0, 1)
        planes = without_gaps(whole) if fill else whole.cpu().numpy()
        fields = np.zeros((len(self.own_frames), *self.cap.gains.shape), np.complex64)
        seen = fields[:, self.rows, : self.columns]
        seen.real, seen.imag = planes[::2], planes[1::2]
        if fill:
            fields[:, : self.rows.start, : self.columns] = seen[:, :1]
            fields[:, self.rows.stop :, : self.columns] = seen[:, -1:]
        workers = torch.get_num_threads()
        return scipy.fft.fft2(fields, norm="ortho", overwrite_x=True, workers=workers)  # type: ignore[no-any-return]

    def _to_frames(self, spectra: Complexes) -> Tensor:
        workers = torch.get_num_threads()
        fields = scipy.fft.ifft2(spectra, norm="ortho", overwrite_x=True, workers=workers)
        seen = fields[:, self.rows, : self.columns]
        parts = torch.from_numpy(np.stack([seen.real, seen.imag], 1))
        return self._communicator.reshard(parts, self._by_frame(-4), self._by_row).flatten(0, 1)

    @property
    def _communicator(self) -> Communicator:
        return self.cap.basis.communicator

    @property
    def _by_row(self) -> Sharding:
        return Sharding.even(ROWS, self.rows.stop - self.rows.start, self._communicator.size)

    def _by_frame(self, axis: int) -> Sharding:
        return Sharding.even(axis, len(self.frames), self._communicator.size)

    @property
    def _sampled(self) -> list[int]:
        return np.flatnonzero(self.cap.cosines[self.cap.basis.own].any(1)).tolist()

    def _samples(
        self, k: int
    ) -> tuple[finufft.Plan, tuple[slice, int, NDArray[np.intp]], Complexes]:
        """Return plane k's transform, its samples' places among all planes', and their gains."""
        cap, side = self.cap, self.cap.basis.side
        row = int(cap.basis.own[k])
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
        return plan, (slice(None), k, columns), gains * (np.cos(shift) + 1j * np.sin(shift))


@functools.lru_cache(maxsize=256)
def _plan(side: int, thread: int) -> finufft.Plan:
    """Return a non-uniform FFT's plan. Each thread has its own, because a plan holds its points."""
    return finufft.Plan(
        2, (side, side), eps=_ACCURACY, dtype="complex64", nthreads=1, upsampfac=1.25
    )
