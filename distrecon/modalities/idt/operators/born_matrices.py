"""The Born model's small matrices for a batch of frequencies, in plain torch.

Vectors have the axes (tile, …, real or imaginary part, lane), as in passband.py.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from distrecon.modalities.idt.operators.born_kernels import Constants
from distrecon.modalities.idt.operators.passband import Passband
from distrecon.numerics import devices
from distrecon.numerics.arrays import Floats
from distrecon.numerics.cholesky import ROUNDING


class Matrices(ABC):
    """At each frequency, the matrix B from the sides and slices to the frames."""

    @abstractmethod
    def __init__(self, frequencies: Tensor, leds: Floats, c: Constants, slices: int) -> None:
        """`frequencies` has the axes (tile, along rows or columns, lane)."""

    @staticmethod
    @abstractmethod
    def frequency_bytes(frames: int, unknowns: int) -> int:
        """Return the most memory that the methods hold for one frequency."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return the spectra B·x."""

    @abstractmethod
    def add_adjoint(self, spectra: Tensor, total: Tensor) -> None:
        """Add Bᴴ·spectra to `total`."""

    @abstractmethod
    def solve_by_frames(self, right: Tensor, ridge: float) -> Tensor:
        """Return (B·Bᴴ + ridge·I)⁻¹·right. `right` is used up."""

    @abstractmethod
    def solve_by_unknowns(self, right: Tensor, ridge: float) -> Tensor:
        """Return (Bᴴ·B + ridge·I)⁻¹·right. `right` is used up."""


class TorchMatrices(Matrices):
    """The matrices written out, as (frequency, frame, side and slice)."""

    def __init__(self, frequencies: Tensor, leds: Floats, c: Constants, slices: int) -> None:
        device = frequencies.device
        tilts, brightness, direct = devices.constant(leds, device).split([2, 1, 1], 1)
        tilt_square, sign = (
            tilts.square().sum(1, keepdim=True),
            devices.constant([1, -1], device, "f"),
        )
        u = frequencies.mT.flatten(0, 1)
        growth = u.square().sum(1)[:, None, None] + 2 * (u @ tilts.T)[..., None] * sign
        inside = growth < c.pupil_squared - tilt_square
        growth = growth * inside
        axial = (c.index_squared - tilt_square - growth).sqrt()
        rate = growth * sign / (axial + (c.index_squared - tilt_square).sqrt())
        turns = rate[..., None] * (c.z_start + c.z_step * torch.arange(slices, device=device))
        if order := len(c.aberration):
            directions = tilts[:, None] + (inside * sign)[..., None] * u[:, None, None]
            rows, columns = torch.linalg.vander(directions, N=order).unbind(-2)
            pupil = (rows @ devices.constant(c.aberration, device) * columns).sum(-1)
            turns += (sign * (pupil - direct))[..., None]
        size = (inside * c.gain * brightness / axial)[..., None]
        self._b = torch.polar(size, turns.mul_(math.tau)).flatten(2)

    @staticmethod
    def frequency_bytes(frames: int, unknowns: int) -> int:
        return 16 * frames * (unknowns + 8) + 16 * min(frames, unknowns) ** 2

    def forward(self, x: Tensor) -> Tensor:
        return _in_tiles(self._b @ _columns(x))

    def add_adjoint(self, spectra: Tensor, total: Tensor) -> None:
        total += _in_tiles(self._b.mH @ _columns(spectra)).view(total.shape)

    def solve_by_frames(self, right: Tensor, ridge: float) -> Tensor:
        return _solve(self._b @ self._b.mH, ridge, right)

    def solve_by_unknowns(self, right: Tensor, ridge: float) -> Tensor:
        return _solve(self._b.mH @ self._b, ridge, right)


def _columns(vectors: Tensor) -> Tensor:
    return Passband.unpack(vectors.flatten(1, -3)).T[..., None]


def _in_tiles(columns: Tensor) -> Tensor:
    return Passband.pack(columns[..., 0].T)


def _solve(gram: Tensor, ridge: float, right: Tensor) -> Tensor:
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += (diagonal.real * (ROUNDING * gram.shape[-1])).clamp(min=ridge)
    # `solve` would wait for the device, to learn whether the matrix was singular. It never is.
    return _in_tiles(torch.linalg.solve_ex(gram, _columns(right))[0]).view(right.shape)
