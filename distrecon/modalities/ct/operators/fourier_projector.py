"""The parallel-beam projector by the Fourier slice theorem, and its exact transpose.

A view's spectrum is a line through the slice's spectrum, which a non-uniform FFT samples: Barnett,
Magland and af Klinteberg, "A Parallel Nonuniform Fast Fourier Transform Library Based on an
'Exponential of Semicircle' Kernel". Voxels and pixels blur as they do in the distance-driven
projector. The cost grows as N² log N, and hardly with the views.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import finufft
import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.common import gridding
from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector
from distrecon.numerics import arrays, batches, devices, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import fft_length
from distrecon.operators.protocols import Voxels

Complexes = NDArray[np.complex64]

_ACCURACY, _UPSAMPLING = 3e-3, 1.25  # at the worst frequency; discs come out within 0.1%
_GUARD = 4  # columns between a view's shadow and the next period of it
_KEPT_PLANS = 2  # in each thread, such as those of the fitted and of the held-out views


@dataclass(frozen=True)
class SquareSlices(Voxels):
    """The `SliceBasis` that changes nothing. Its shape is (1, z, y, x)."""

    @property
    def slices(self) -> int:
        return self.shape[1]

    @property
    def side(self) -> int:
        return self.shape[2]


class FourierProjector(ParallelProjector):
    """The projector in torch. Two slices share a transform, as its real and its imaginary part."""

    def forward(self, x: Tensor) -> Tensor:
        frames, (transform, gains) = arrays.empty(self.frames_shape, x.device), self._on(x.device)
        for z in self._batches():
            spectra = transform.forward(_paired(x[0, z])[None])[0].unflatten(1, gains.shape)
            views = torch.fft.ifft(spectra * gains)[..., : self.columns]
            frames[:, z] = _unpaired(views, z).transpose(0, 1)
        return frames

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        transform, gains = self._on(total.device)
        for z in self._batches():
            views = _paired(frames[:, z].transpose(0, 1))
            spectra = torch.fft.fft(views, self._lines.length, norm="forward").mul_(gains.conj())
            total[0, z] += _unpaired(transform.adjoint(spectra.flatten(1)[None])[0], z)

    def _batches(self) -> list[slice]:
        slices, points = self.basis.slices, len(self.frames) * self._lines.length
        pairs = batches.split(math.ceil(slices / 2), gridding.plane_bytes(self.basis.side, points))
        return [slice(2 * some.start, min(2 * some.stop, slices)) for some in pairs]

    def _on(self, device: torch.device) -> tuple[gridding.Gridding, Tensor]:
        """Return the transform from slices to the lines, and the gains of their samples."""
        angles = devices.constant(self.angles_rad, device)[:, None]
        turns = math.tau * devices.constant(self._lines.frequencies, device)
        y, x = ((part * turns).view(1, -1) for part in (-angles.sin(), angles.cos()))
        gains = devices.resident(self._lines.gains, device) * devices.constant(self._shift, device)
        return gridding.KERNEL.on(device)(self.basis.side, y, x), gains

    @property
    def _is_real(self) -> bool:
        return False

    @functools.cached_property
    def _lines(self) -> "_Lines":
        reach = max(self.centre, self.columns - self.centre) + self.basis.side / math.sqrt(2)
        length = fft_length(max(reach + _GUARD, self.columns))
        return _lines(self.angles_rad.tobytes(), self.basis.side, length, self._is_real)

    @functools.cached_property
    def _shift(self) -> Complexes:
        """The factors that move the axis from column 0 to its own."""
        return np.exp(-1j * math.tau * self.centre * self._lines.frequencies).astype(np.complex64)


def _paired(planes: Tensor) -> Tensor:
    if len(planes) % 2:
        planes = torch.cat([planes, torch.zeros_like(planes[:1])])
    return torch.complex(planes[::2], planes[1::2])


def _unpaired(pairs: Tensor, slices: slice) -> Tensor:
    return torch.view_as_real(pairs).movedim(-1, 1).flatten(0, 1)[: slices.stop - slices.start]


class FinufftProjector(FourierProjector):
    """The projector on the library FINUFFT, for CPUs.

    A volume of one slice samples only the frequencies that are not negative.
    """

    def forward(self, x: Tensor) -> Tensor:
        planes, frames = x[0].numpy(), arrays.empty(self.frames_shape)
        lines, length = frames.numpy().swapaxes(0, 1), self._lines.length

        def project(pair: slice) -> None:
            spectra = self._lines.plan().execute(_joined(planes[pair], self.basis.side))
            spectra = spectra.reshape(len(self.frames), -1)
            spectra *= self._lines.gains
            spectra *= self._shift
            inverse = scipy.fft.irfft if self._lines.is_real else scipy.fft.ifft
            views = inverse(spectra, length, overwrite_x=True)[:, : self.columns]
            for line, part in zip(lines[pair], (np.real, np.imag), strict=False):
                line[:] = part(views)

        self._for_pairs(project)
        return frames

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        lines, length = frames.numpy().swapaxes(0, 1), self._lines.length
        shift = self._shift.copy()
        if self._lines.is_real:
            shift[1:] *= 2  # each frequency stands for its negative too

        def back_project(pair: slice) -> None:
            # The inverse transform of the conjugate saves conjugating the gains.
            if self._lines.is_real:
                spectra = scipy.fft.ihfft(lines[0], length)
            else:
                spectra = scipy.fft.ifft(_joined(lines[pair], length), overwrite_x=True)
            spectra *= self._lines.gains
            spectra *= shift
            planes = self._lines.plan().execute_adjoint(np.conj(spectra, out=spectra).ravel())
            parts = torch.view_as_real(torch.from_numpy(planes)).unbind(2)
            for plane, part, sign in zip(total[0, pair], parts, (1, -1), strict=False):
                plane.add_(part, alpha=sign)

        self._for_pairs(back_project)

    def _for_pairs(self, work: Callable[[slice], None]) -> None:
        _ = self._lines.gains, self._shift  # before the threads race to compute them
        threads.for_each(work, [slice(z, z + 2) for z in range(0, self.basis.slices, 2)])

    @property
    def _is_real(self) -> bool:
        return self.basis.slices == 1


class _Lines:
    """The lines that some views sample in the spectrum of a slice."""

    def __init__(self, angles_rad: bytes, side: int, length: int, is_real: bool) -> None:
        angles = np.frombuffer(angles_rad)[:, None]
        self.side, self.length, self.is_real = side, length, is_real
        self.frequencies = (np.fft.rfftfreq if is_real else np.fft.fftfreq)(length)
        self._cos, self._sin = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)
        self._of_thread = threading.local()

    @functools.cached_property
    def gains(self) -> Complexes:
        """The blur of voxels and pixels, as (view, frequency), and a shift by half a voxel.

        The library counts voxels from side // 2, which is off the axis if the side is even.
        """
        f = self.frequencies.astype(np.float32)
        gains, of_pixel = (
            np.empty((len(self._cos), len(f)), np.complex64),
            np.sinc(f) * (abs(f) < 0.5),
        )

        def fill(start: int, stop: int) -> None:
            cos, sin = self._cos[start:stop], self._sin[start:stop]
            turned = abs(math.pi * f).clip(1e-9) * np.maximum(abs(cos), abs(sin))
            blur = np.sin(turned) / turned * of_pixel
            phase = (sin - cos) * (math.pi * f * (1 - self.side % 2))
            gains.real[start:stop], gains.imag[start:stop] = (
                blur * np.cos(phase),
                blur * np.sin(phase),
            )

        threads.for_ranges(fill, len(gains))
        return gains

    def plan(self) -> finufft.Plan:
        """Return the calling thread's transform from a slice to these lines."""
        if not hasattr(self._of_thread, "plan"):
            options = {"eps": _ACCURACY, "upsampfac": _UPSAMPLING, "nthreads": 1}
            plan = finufft.Plan(2, (self.side, self.side), isign=-1, dtype="complex64", **options)
            turns = (math.tau * self.frequencies).astype(np.float32)
            plan.setpts((-self._sin * turns).ravel(), (self._cos * turns).ravel())
            self._of_thread.plan = plan
        return self._of_thread.plan


_lines = functools.lru_cache(_KEPT_PLANS)(_Lines)


def working_bytes(views: int, side: int, threads: int) -> int:
    """Return about what the projector holds besides its input and its result."""
    samples, grid = 1.5 * side * views, (_UPSAMPLING * side) ** 2
    return int(8 * (_KEPT_PLANS * samples + threads * ((2 * _KEPT_PLANS + 2) * samples + 2 * grid)))


def _joined(planes: Floats, length: int) -> Complexes:
    """Return one or two planes as the parts of a complex one, with its rows padded by zeros."""
    joined = np.zeros((planes.shape[1], length), np.complex64)
    for plane, part in zip(planes, (joined.real, joined.imag), strict=False):
        part[:, : plane.shape[1]] = plane
    return joined
