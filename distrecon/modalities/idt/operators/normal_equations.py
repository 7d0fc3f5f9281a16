"""The Born model's normal equations for many frames, which act on each frequency alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from distrecon.modalities.idt.operators.born_operator import BornOperator
from distrecon.modalities.idt.operators.passband import Passband
from distrecon.numerics import arrays


class BornNormalEquations:
    """The `NormalEquations` of the Born model. They depend on the LEDs, and not on the pixels.

    One slice has a 2 × 2 system at each frequency. Its inverse is kept, so that a solve costs the
    same for any number of frames. With more slices, that would take far more memory than a volume.
    """

    def __init__(self, basis: Passband, operator: Callable[[torch.device], BornOperator]) -> None:
        self._basis = basis
        self._operator = operator
        self._kept: tuple[float | None, list[Tensor]] | None = None

    def solve(self, right: Tensor, gamma: float) -> Tensor:
        return self._apply(right, gamma).add_(right)

    def product(self, x: Tensor) -> Tensor:
        return self._apply(x, None)

    def _apply(self, x: Tensor, gamma: float | None) -> Tensor:
        """Return (I + γAᵀA)⁻¹·x − x, or AᵀA·x if there is no γ."""
        coefficients = self._basis.analyse(x)
        if self._basis.slices > 1:
            result = self._compute(coefficients, gamma)
        else:
            plus, minus = Passband.unpack(coefficients)
            from_plus, from_minus = self._responses(gamma, x.device)
            result = Passband.pack(from_plus * plus + from_minus * minus)
        return self._basis.synthesise(result)

    def _responses(self, gamma: float | None, device: torch.device) -> list[Tensor]:
        """Return the result of `_compute` for a 1 on each side, at every frequency."""
        if self._kept is None or self._kept[0] != gamma:
            units = [arrays.zeros(self._basis.shape, device) for _ in range(2)]
            for side, unit in enumerate(units):
                unit[:, side, :, 0] = 1
            self._kept = gamma, [Passband.unpack(self._compute(unit, gamma)) for unit in units]
        return self._kept[1]

    def _compute(self, v: Tensor, gamma: float | None) -> Tensor:
        total, operator = arrays.zeros(v.shape, v.device), self._operator(v.device)
        if gamma is None:
            operator.add_product(v, total)
        else:
            operator.add_shrinkage(v, gamma, total)
        return total
