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

from distrecon.modalities.common import gridding
from distrecon.modalities.odt.operators.spectra import AxialSpectra
from distrecon.numerics import arrays, batches, devices, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.row_filters import ramp, without_gaps
from distrecon.numerics.sharding import ROWS, Sharding, as_slice
from distrecon.operators.protocols import PreconditionedOperator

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

    @functools.cached_property
    def inverse_gains(self) -> Floats:
        """The weight of each frequency in filtered backpropagation."""
        return np.asarray(self.spacing * (self.cosines / self.phase_per_voxel) ** 2, np.float32)


@dataclass(frozen=True)
class EwaldOperator(PreconditionedOperator):
    """The operator Ψ(u) = i·(k0·dz/cos)·F(u_t·t + (u_z − n0/λ)·s), at the axis.

    F is the spectrum of delta_n + i·kappa, t points across the detector and s along the light.
    It runs wherever its arguments lie.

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
        basis, cap = self.cap.basis, self.cap
        samples = arrays.complex_zeros((len(self.frames), len(x), cap.width), x.device)
        self._sample(torch.view_as_complex(x), samples)
        spectra = arrays.complex_zeros((len(self.own_frames), *cap.gains.shape), x.device)
        spectra[:, basis.kept_on(x.device)] = self._communicator.reshard(
            samples, basis.by_frequency(ROWS), self._by_frame(-3)
        )
        return self._to_frames(spectra)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        self.add_spectra(self.to_spectra(frames), total)

    def add_spectra(self, spectra: Tensor, total: Tensor) -> None:
        """Add the adjoint of frames to `total`, given their spectra from `to_spectra`."""
        basis = self.cap.basis
        samples = self._communicator.reshard(
            spectra[:, basis.kept_on(total.device)], self._by_frame(-3), basis.by_frequency(ROWS)
        )
        self._add_spread(samples, torch.view_as_complex(total))

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        # A ray meets itself along its length, and evenly spread views meet where they crowd.
        gains, spacing = (
            devices.resident(t, frames.device) for t in (self.cap.gains, self.cap.spacing)
        )
        gains = gains**2 * (self.cap.basis.side + len(self.frames) / (math.pi * spacing))
        return self._to_frames(self.to_spectra(frames).mul_((1 / (1 + gamma * gains)).float()))

    def to_spectra(self, frames: Tensor, fill: bool = False) -> Tensor:
        """Return the complex spectra (frame, row, column) of `own_frames`, padded with zeros.

        With `fill`, bad pixels are bridged, and the first and last rows fill the margins.
        """
        parts = frames.unflatten(0, (-1, 2))
        whole = self._communicator.reshard(parts, self._by_row, self._by_frame(-4)).flatten(0, 1)
        planes = without_gaps(whole) if fill else whole
        fields = arrays.complex_zeros((len(self.own_frames), *self.cap.gains.shape), frames.device)
        seen = fields[:, self.rows, : self.columns]
        seen.real, seen.imag = planes[::2], planes[1::2]
        if fill:
            fields[:, : self.rows.start, : self.columns] = seen[:, :1].clone()
            fields[:, self.rows.stop :, : self.columns] = seen[:, -1:].clone()
        return torch.fft.fft2(fields, norm="ortho") if len(fields) else fields

    def _to_frames(self, spectra: Tensor) -> Tensor:
        fields = torch.fft.ifft2(spectra, norm="ortho") if len(spectra) else spectra
        seen = fields[:, self.rows, : self.columns]
        parts = torch.stack([seen.real, seen.imag], 1)
        return self._communicator.reshard(parts, self._by_frame(-4), self._by_row).flatten(0, 1)

    def _sample(self, planes: Tensor, samples: Tensor) -> None:
        """Write the planes' spectra on the cap to `samples` (frame, plane, column)."""
        for some in self._batches(len(planes)):
            transform, factors = self._gridding(some, planes.device)
            samples[:, some] = (
                transform.forward(planes[some, None]).view_as(factors) * factors
            ).transpose(0, 1)

    def _add_spread(self, samples: Tensor, planes: Tensor) -> None:
        """Add the adjoint of `_sample` to the planes."""
        for some in self._batches(len(planes)):
            transform, factors = self._gridding(some, planes.device)
            given = samples[:, some].transpose(0, 1) * factors.conj()
            planes[some, None] += transform.adjoint(given.flatten(1)[:, None])

    def _batches(self, planes: int) -> list[slice]:
        points = len(self.frames) * self.cap.width
        return batches.split(planes, gridding.plane_bytes(self.cap.basis.side, points))

    def _gridding(self, planes: slice, device: torch.device) -> tuple[gridding.Gridding, Tensor]:
        rows = devices.constant(self.cap.basis.own, device)[planes]
        y, x, factors = self._points(device, rows[:, None], slice(None))
        return gridding.KERNEL.on(device)(self.cap.basis.side, y.flatten(1), x.flatten(1)), factors

    def _points(
        self, device: torch.device, rows: Tensor | int, columns: slice | Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the frequencies y and x of some of the cap's samples, and their gains.

        All three have the axes (…, frame, column).
        """
        cap, side = self.cap, self.cap.basis.side
        cosines, gains = (
            devices.resident(t, device)[rows][..., columns] for t in (cap.cosines, cap.gains)
        )
        across = math.tau * devices.resident(cap.across, device)[columns]
        along, angles = (
            math.tau * cap.cycles * (cosines - 1),
            devices.constant(self.angles_rad, device),
        )
        cos, sin = angles.cos()[:, None], angles.sin()[:, None]
        y, x = across * sin + along * cos, across * cos - along * sin
        # Voxels count from side // 2, and the frames' columns start left of the axis.
        shift = (x + y) * ((side - 1) / 2 - side // 2) + (math.pi / 2 - across * self.centre)
        shift, gains = (shift % math.tau).float(), (gains / math.sqrt(cap.width)).float()
        return y, x, torch.complex(gains * shift.cos(), gains * shift.sin())

    @property
    def _communicator(self) -> Communicator:
        return self.cap.basis.communicator

    @property
    def _by_row(self) -> Sharding:
        return Sharding.even(ROWS, self.rows.stop - self.rows.start, self._communicator.size)

    def _by_frame(self, axis: int) -> Sharding:
        return Sharding.even(axis, len(self.frames), self._communicator.size)


class FinufftOperator(EwaldOperator):
    """The operator on the library FINUFFT, for CPUs."""

    def _sample(self, planes: Tensor, samples: Tensor) -> None:
        def sample(k: int) -> None:
            plan, columns, factors = self._planned(k)
            found = torch.from_numpy(plan.execute(planes[k].numpy()))
            samples[:, k, columns] = found.view_as(factors).mul_(factors)

        threads.for_each(sample, self._sampled)

    def _add_spread(self, samples: Tensor, planes: Tensor) -> None:
        def spread(k: int) -> None:
            plan, columns, factors = self._planned(k)
            given = (samples[:, k, columns] * factors.conj()).flatten()
            planes[k] += torch.from_numpy(plan.execute_adjoint(given.numpy()))

        threads.for_each(spread, self._sampled)

    @property
    def _sampled(self) -> list[int]:
        return np.flatnonzero(self.cap.cosines[self.cap.basis.own].any(1)).tolist()

    def _planned(self, k: int) -> tuple[finufft.Plan, Tensor, Tensor]:
        """Return plane k's transform, the columns that it samples, and their gains."""
        row = int(self.cap.basis.own[k])
        columns = torch.from_numpy(np.flatnonzero(self.cap.cosines[row]))
        y, x, factors = self._points(arrays.CPU, row, columns)
        plan = _plan(self.cap.basis.side, threading.get_ident())
        plan.setpts(y.float().flatten().numpy(), x.float().flatten().numpy())
        return plan, columns, factors


@functools.lru_cache(maxsize=256)
def _plan(side: int, thread: int) -> finufft.Plan:
    """Return a non-uniform FFT's plan. Each thread has its own, because a plan holds its points."""
    return finufft.Plan(
        2, (side, side), eps=_ACCURACY, dtype="complex64", nthreads=1, upsampfac=1.25
    )
