"""The proximal map of least squares, for an operator that has a closed form for it."""

from dataclasses import dataclass

from torch import Tensor

from distrecon.losses.term import ProximalMap
from distrecon.numerics import arrays
from distrecon.operators.protocols import ClosedFormOperator


@dataclass(frozen=True)
class ClosedFormMap(ProximalMap):
    """The proximal map of g(z) = (weight/2)·‖B·z − target‖²."""

    operator: ClosedFormOperator
    target: Tensor
    weight: float

    def add_step(self, v: Tensor, gamma: float, total: Tensor) -> None:
        self.operator.add_prox_step(v, self.target, gamma * self.weight, total)

    def add_shifted_step(self, v: Tensor, gamma: float, total: Tensor, r: Tensor | None) -> Tensor:
        # To add γ·weight·Bᵀr to v is to add r to the target.
        shifted = self.target if r is None else arrays.add(self.target, r)
        return self.operator.fit(v, shifted, gamma * self.weight, total).sub_(self.target)

    def fit(self, v: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        """Return B·z for z = prox_{γg}(v), and add z − v to `total` if there is one."""
        return self.operator.fit(v, self.target, gamma * self.weight, total)
