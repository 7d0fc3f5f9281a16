"""The small matrix that takes the slices to the frames, at each lateral frequency.

Its entry for frame i and slice s is factor_i·exp(i·s·turn_i). So a product with it is a polynomial
in exp(i·turn), and the matrix itself is never formed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_ROUNDING = 1e-6  # of the diagonal; products in float32 cannot follow a smaller ridge


class Slab(NamedTuple):
    """The slices, their medium and the pupil. Lengths are in vacuum wavelengths."""

    slices: int
    first_depth: float
    thickness: float
    medium_index: float
    pupil_na: float


@dataclass(frozen=True)
class Transfer:
    """The matrices of some frequencies. Arrays have the axes (frame or slice, frequency)."""

    slices: int
    gains: Tensor
    """The size k0·dz/cos θ of a row's entries, or 0 outside the pupil."""
    turns: Tensor
    """The phase in radians by which a row's entries advance from slice to slice."""
    first_phases: Tensor

    @staticmethod
    def at(slab: Slab, frequencies: Tensor, tilts: Tensor) -> "Transfer":
        """Return the matrices for frequencies (2, frequency) and tilts (frame, 2), both as NAs."""
        index = slab.medium_index
        squares = (frequencies[0] + tilts[:, :1]) ** 2 + (frequencies[1] + tilts[:, 1:]) ** 2
        passed = squares <= slab.pupil_na**2
        axial = (index**2 - squares * passed).sqrt_()
        rates = math.tau * ((index**2 - tilts.square().sum(1, keepdim=True)).sqrt() - axial)
        gains = math.tau * slab.thickness * index / axial * passed
        first_phases = rates * slab.first_depth + math.pi / 2
        return Transfer(slab.slices, gains, rates * slab.thickness, first_phases)

    def forward(self, x: Tensor) -> Tensor:
        """Return the frames' spectra, given those of the slices."""
        return polynomial(x, phasors(self.turns)).mul_(phasors(self.first_phases, self.gains))

    def adjoint(self, spectra: Tensor) -> Tensor:
        """Return the conjugate transpose of `forward`, applied to the frames' spectra."""
        first = spectra * phasors(-self.first_phases, self.gains)
        return power_sums(first, phasors(-self.turns), self.slices)

    def solve(self, spectra: Tensor, ridge: float) -> Tensor:
        """Return (B·Bᴴ + ridge·I)⁻¹·spectra, within the pupil.

        With depths counted from the middle slice, B·Bᴴ is real: each entry is Dirichlet's kernel.
        """
        halves, gains = self.turns.T / 2, self.gains.T
        above, below = _sines_of_differences(self.slices * halves), _sines_of_differences(halves)
        # Where two rows are parallel, the kernel is ±slices, by l'Hôpital's rule.
        waves = torch.stack([halves.cos(), halves.sin()], 2)
        limit = self.slices if self.slices % 2 else (waves @ waves.mT).sign_().mul_(self.slices)
        gram = torch.where(below.abs() < 1e-7, limit, above.div_(below))
        gram.mul_(gains[:, :, None]).mul_(gains[:, None])
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += (_ROUNDING * diagonal).clamp(min=ridge)
        middles = phasors(self.first_phases + (self.slices - 1) / 2 * self.turns, self.gains > 0)
        right = torch.view_as_real((spectra * middles.conj()).T).double()
        solution = torch.linalg.solve_ex(gram, right)[0].float()
        return torch.complex(*solution.unbind(-1)).T * middles


def phasors(phases: Tensor, sizes: Tensor | float = 1.0) -> Tensor:
    """Return sizes·exp(i·phases), in single precision."""
    return torch.complex((phases.cos() * sizes).float(), (phases.sin() * sizes).float())


def polynomial(coefficients: Tensor, points: Tensor) -> Tensor:
    """Return Σ_s coefficients[s]·points^s, by Horner's rule."""
    total = torch.zeros_like(points)
    for coefficient in reversed(coefficients.unbind()):
        torch.addcmul(coefficient, total, points, out=total)
    return total


def power_sums(weights: Tensor, points: Tensor, count: int) -> Tensor:
    """Return Σ_i weights[i]·points[i]^s for each s below `count`. The weights are used up."""
    sums = weights.new_empty((count, weights.shape[1]))
    for row in torch.view_as_real(sums):
        torch.sum(torch.view_as_real(weights), 0, out=row)
        weights *= points
    return sums


def _sines_of_differences(angles: Tensor) -> Tensor:
    """Return sin(a_i − a_j) for each row of angles a."""
    products = angles.sin()[:, :, None] * angles.cos()[:, None]
    return products - products.mT
