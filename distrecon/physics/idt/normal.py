"""The normal equations of many frames at once. They too act on each lateral frequency alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from distrecon.cpu import arrays
from distrecon.physics.idt.kernels import VANISHING
from distrecon.physics.idt.operators import BornOperator
from distrecon.physics.idt.passband import Passband


class BornNormalEquations:
    """`NormalEquations` that need no pixels.

    One slice has a 2 × 2 system at each frequency. Its inverse is kept, so that a solve costs the
    same for any number of frames. With more slices, that would take far more memory than a volume.
    """

    def __init__(self, basis: Passband, operator: Callable[[torch.device], BornOperator]) -> None:
        self._basis = basis
        self._operator = operator
        self._kept: tuple[float, list[Tensor]] | None = None

    def solve(self, right: Tensor, gamma: float) -> Tensor:
        return self._change(right, gamma).add_(right)

    def product(self, x: Tensor) -> Tensor:
        return self._change(x, VANISHING).div_(-VANISHING)

    def _change(self, x: Tensor, gamma: float) -> Tensor:
        """Return (I + γAᵀA)⁻¹·x − x."""
        coefficients = self._basis.analyse(x)
        if self._basis.slices > 1:
            change = self._shrinkage(coefficients, gamma)
        else:
            plus, minus = Passband.unpack(coefficients)
            from_plus, from_minus = self._responses(gamma, x.device)
            change = Passband.pack(from_plus * plus + from_minus * minus)
        return self._basis.synthesise(change)

    def _responses(self, gamma: float, device: torch.device) -> list[Tensor]:
        """Return the shrinkage of a 1 on each side, at every frequency."""
        if self._kept is None or self._kept[0] != gamma:
            units = [arrays.zeros(self._basis.shape, device) for _ in range(2)]
            for side, unit in enumerate(units):
                unit[:, side, :, 0] = 1
            self._kept = gamma, [Passband.unpack(self._shrinkage(unit, gamma)) for unit in units]
        return self._kept[1]

    def _shrinkage(self, v: Tensor, gamma: float) -> Tensor:
        total = arrays.zeros(v.shape, v.device)
        self._operator(v.device).add_shrinkage(v, gamma, total)
        return total
