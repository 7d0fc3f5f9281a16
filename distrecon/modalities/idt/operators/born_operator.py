"""One block's Born operator, as Numba kernels for CPUs and in plain torch for any device."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.modalities.idt.operators import born_kernels as kernels
from distrecon.modalities.idt.operators.passband import Passband
from distrecon.numerics import arrays, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.cholesky import ROUNDING
from distrecon.numerics.sharding import ROWS, Sharding, as_slice, overlap, shifted
from distrecon.numerics.simd import LANES
from distrecon.operators.protocols import ClosedFormOperator, Margins, Window

_ROOM = 1 + 1e-5
_TORCH_ENTRIES = 2**23  # how many entries of B the torch path holds at a time


@dataclass(frozen=True)
class BornOperator(ClosedFormOperator):
    """The Born model of one block's LEDs, on the coefficients of a `Passband`."""

    passband: Passband
    constants: kernels.Constants
    leds: Floats
    """A row for each frame, as born_kernels.py describes it."""
    window: Window
    """The part of a whole frame that the camera sees."""

    @property
    def margins(self) -> Margins:
        sides = self.passband.rows, self.passband.columns
        communicator = self.passband.communicator
        visible = tuple(range(span.start, span.stop) for span in self.window)
        rows = communicator.own(Sharding.even(ROWS, sides[0], communicator.size))
        return Margins(sides, visible, rows)

    @functools.cached_property
    def visible(self) -> Window:
        _, (seen, _), own = self.margins
        return as_slice(shifted(overlap(own, seen), -own.start)), self.window[1]

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return len(self.leds), *self.passband.transform.plane_shape

    @property
    def reaches(self) -> list[float]:
        """The largest NA along x in each frame's spectrum, with room for rounding."""
        return [
            _ROOM * (math.sqrt(self.constants.pupil_squared) + abs(na))
            for na in self.leds[:, 1].tolist()
        ]

    def shrunk(self, frames: Tensor, gamma: float) -> Tensor:
        """Return (I + γBBᵀ)⁻¹·frames, as a new tensor."""
        zero = arrays.zeros(self.passband.shape, frames.device)
        return self.fit(zero, frames, gamma, None).neg_().add_(frames)

    @abstractmethod
    def add_shrinkage(self, v: Tensor, gamma: float, total: Tensor) -> None:
        """Add (I + γBᵀB)⁻¹·v − v to `total`: the proximal step for blank frames."""

    @abstractmethod
    def add_product(self, x: Tensor, total: Tensor) -> None:
        """Add BᵀB·x to `total`."""

    @property
    def _fewer_unknowns_than_frames(self) -> bool:
        return 2 * self.passband.slices < len(self.leds)


class NumbaOperator(BornOperator):
    """The Born operator on the Numba kernels, for CPUs."""

    def forward(self, x: Tensor) -> Tensor:
        spectra = self.passband.new_spectra(len(self.leds))
        self._run(kernels.forward, x.numpy(), spectra)
        return self.passband.to_frames(spectra, self.reaches)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        self._run(
            kernels.add_adjoint, self.passband.to_spectra(frames, self.reaches), total.numpy()
        )

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        self._step(v, self.passband.to_spectra(frames, self.reaches), gamma, total)

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        self._step(v, spectra := self.passband.to_spectra(frames, self.reaches), gamma, total)
        return self.passband.to_frames(spectra, self.reaches)

    def add_shrinkage(self, v: Tensor, gamma: float, total: Tensor) -> None:
        self._step(v, self.passband.new_spectra(0), gamma, total)

    def add_product(self, x: Tensor, total: Tensor) -> None:
        self._run(kernels.add_product, x.numpy(), total.numpy())

    def _step(self, v: Tensor, spectra: Floats, gamma: float, total: Tensor | None) -> None:
        by_unknowns = self._fewer_unknowns_than_frames
        kernel = kernels.add_step_by_unknowns if by_unknowns else kernels.add_step_by_frames
        sums = v.new_empty((0, *v.shape[1:])) if total is None else total
        self._run(kernel, v.numpy(), spectra, float(gamma), sums.numpy())

    def _run(self, kernel: Callable[..., None], *arguments: object) -> None:
        frequencies = self.passband.frequencies
        threads.for_ranges(
            kernel, len(frequencies), frequencies, self.leds, self.constants, *arguments
        )


class TorchOperator(BornOperator):
    """The Born operator in torch, for GPUs. It runs wherever its arguments lie."""

    def forward(self, x: Tensor) -> Tensor:
        spectra = [b @ _columns(x[tiles]) for tiles, b in self._matrices(x.device)]
        return self.passband.ifft(torch.cat(spectra)[..., 0].T)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        spectra = self._spectra(frames)
        for tiles, b in self._matrices(frames.device):
            total[tiles] += _coefficients(b.mH @ spectra[tiles].flatten(0, 1))

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        self._add_step(v, self._spectra(frames), gamma, total)

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        self.add_prox_step(v, frames, gamma, step := torch.zeros_like(v))
        if total is not None:
            total += step
        return self.forward(step.add_(v))

    def add_shrinkage(self, v: Tensor, gamma: float, total: Tensor) -> None:
        self._add_step(v, None, gamma, total)

    def add_product(self, x: Tensor, total: Tensor) -> None:
        for tiles, b in self._matrices(x.device):
            total[tiles] += _coefficients(b.mH @ (b @ _columns(x[tiles])))

    def _add_step(self, v: Tensor, spectra: Tensor | None, gamma: float, total: Tensor) -> None:
        for tiles, b in self._matrices(v.device):
            measured = 0 if spectra is None else spectra[tiles].flatten(0, 1)
            misfit = measured - b @ _columns(v[tiles])
            if self._fewer_unknowns_than_frames:
                step = _solve(b.mH @ b, 1 / gamma, b.mH @ misfit)
            else:
                step = b.mH @ _solve(b @ b.mH, 1 / gamma, misfit)
            total[tiles] += _coefficients(step)

    def _spectra(self, frames: Tensor) -> Tensor:
        """Return the frames' spectra as columns: (tile, lane, frame, 1)."""
        return self.passband.fft(frames).T.reshape(-1, LANES, len(frames), 1)

    def _matrices(self, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
        """Yield ranges of tiles, each with B as (frequency, frame, side and slice)."""
        c, slices = self.constants, self.passband.slices
        leds, brightness, direct = torch.as_tensor(self.leds, device=device).split([2, 1, 1], 1)
        aberration = torch.as_tensor(c.aberration, device=device)
        led_square = leds.square().sum(1, keepdim=True)
        sign = torch.tensor([1.0, -1.0], device=device)
        z = c.z_start + c.z_step * torch.arange(slices, device=device)
        count = max(1, _TORCH_ENTRIES // (LANES * len(leds) * 2 * slices))
        for start in range(0, len(self.passband.frequencies), count):
            tiles = slice(start, start + count)
            u = torch.as_tensor(self.passband.frequencies[tiles], device=device).mT.flatten(0, 1)
            growth = u.square().sum(1)[:, None, None] + 2 * (u @ leds.T)[..., None] * sign
            inside = growth < c.pupil_squared - led_square
            growth = growth * inside
            axial = (c.index_squared - led_square - growth).sqrt()
            rate = growth * sign / (axial + (c.index_squared - led_square).sqrt())
            size, turns = (inside * c.gain * brightness / axial)[..., None], rate[..., None] * z
            if len(aberration):
                directions = leds[:, None] + (inside * sign)[..., None] * u[:, None, None]
                rows, columns = torch.linalg.vander(directions, N=len(aberration)).unbind(-2)
                turns += (sign * ((rows @ aberration * columns).sum(-1) - direct))[..., None]
            yield tiles, (size * torch.exp(2j * math.pi * turns)).flatten(2)


def _columns(coefficients: Tensor) -> Tensor:
    return Passband.unpack(coefficients).flatten(0, 1).T[..., None]


def _coefficients(columns: Tensor) -> Tensor:
    return Passband.pack(columns[..., 0].T.unflatten(0, (2, -1)))


def _solve(gram: Tensor, ridge: float, right: Tensor) -> Tensor:
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += (diagonal.real * (ROUNDING * gram.shape[-1])).clamp(min=ridge)
    solution: Tensor = torch.linalg.solve(gram, right)
    return solution
