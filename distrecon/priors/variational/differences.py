"""The gradient of volumes (c, z, y, x), and the divergence that is its negative adjoint."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Triple = tuple[float, float, float]


class Differences(NamedTuple):
    """Forward differences, zero at the far faces, with a factor for each axis."""

    z: float
    y: float
    x: float

    @staticmethod
    def on(voxel_um: Triple, shape: Sequence[int]) -> "Differences":
        """Return the differences per finest voxel side. An axis of length 1 gets the factor 0."""
        sides = zip(voxel_um, shape[-3:], strict=True)
        return Differences(*(min(voxel_um) / side if size > 1 else 0.0 for side, size in sides))

    @property
    def dimensions(self) -> float:
        """The sum of the squared factors: for cubes, the number of axes. ‖∇‖² ≤ 4 times this."""
        return math.hypot(*self) ** 2

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇x, with the axes (c, component, z, y, x)."""
        parts = [
            scale * x.diff(dim=axis, append=x.narrow(axis, -1, 1))
            for axis, scale in enumerate(self, start=1)
        ]
        return torch.stack(parts, dim=1)

    def divergence(self, field: Tensor) -> Tensor:
        """Return −∇ᵀ·field, for a field that is zero where gradients are."""
        z, y, x = (
            scale * part.diff(dim=axis, prepend=torch.zeros_like(part.narrow(axis, 0, 1)))
            for axis, part, scale in zip((1, 2, 3), field.unbind(1), self, strict=True)
        )
        return z + y + x

    def sweep(self, residual: Tensor, penalty: float) -> Tensor:
        """Return one red-black Gauss-Seidel sweep from zero on (I + penalty·∇ᵀ∇)·e = residual."""
        diagonal = 1 + 2 * penalty * self.dimensions
        reds, black = torch.zeros_like(residual), residual.new_zeros(())
        for axis, scale in enumerate(self, start=1):
            along, sums = residual.movedim(axis, -1), reds.movedim(axis, -1)
            sums[..., 1:] += scale**2 * along[..., :-1]
            sums[..., :-1] += scale**2 * along[..., 1:]
            black = black[..., None] + torch.arange(along.shape[-1], device=residual.device)
        return (residual + black % 2 * reds * (penalty / diagonal)) / diagonal
