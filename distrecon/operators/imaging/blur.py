"""Convolution with a kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.operators.imaging.diagonal import Diagonal


class Blur(Diagonal):
    """A·x = kernel ∗ x, wrapped around a volume of this shape (z, y, x).

    A point spreads into the kernel itself, with the kernel's index size // 2 on the point.
    """

    def __init__(self, kernel: Tensor, shape: Sequence[int]) -> None:
        super().__init__(shape)
        self._axes = (-3, -2, -1) if len(kernel) > 1 else (-2, -1)
        self._sides = [shape[axis] for axis in self._axes]
        spread = kernel.new_zeros(shape[0] if len(kernel) > 1 else 1, *shape[1:])
        spread[tuple(map(slice, kernel.shape))] = kernel
        centred = spread.roll([-(side // 2) for side in kernel.shape], (0, 1, 2))
        self._transfer: Tensor = torch.fft.rfftn(centred, dim=self._axes)
        self._reverse = self._transfer.conj().resolve_conj()
        self._power = self._transfer.abs().square_()

    @property
    def largest_gain(self) -> float:
        return float(self._power.max())

    def least_gain(self, stiffness: float) -> float:
        """Return the least eigenvalue of AᵀA + stiffness·∇ᵀ∇."""
        total = self._power.clone()
        for axis, side in zip(self._axes, self._sides, strict=True):
            turns = torch.arange(total.shape[axis], device=total.device) / side
            total.movedim(axis, -1).add_(4 * stiffness * torch.sin(torch.pi * turns) ** 2)
        return float(total.min())

    def forward(self, x: Tensor) -> Tensor:
        return self._filtered(x[0], self._transfer)

    def adjoint(self, frames: Tensor) -> Tensor:
        return self._filtered(frames, self._reverse)[None]

    def solve(self, right: Tensor, gamma: float) -> Tensor:
        return self._filtered(right, (self._power * gamma).add_(1).reciprocal_())

    def _filtered(self, x: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(x, dim=self._axes).mul_(response)
        filtered: Tensor = torch.fft.irfftn(spectrum, self._sides, dim=self._axes)
        return filtered
