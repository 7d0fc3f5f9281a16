"""What blur and masks share: AᵀA is diagonal in some basis, so everything has a closed form."""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from distrecon.operators.protocols import ClosedFormOperator


class Diagonal(ClosedFormOperator):
    """An operator on volumes (1, z, y, x) that is also its own `NormalEquations`."""

    def __init__(self, shape: Sequence[int]) -> None:
        slices, rows, columns = shape
        self._shape = slices, rows, columns

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return self._shape

    @property
    @abstractmethod
    def largest_gain(self) -> float:
        """The largest eigenvalue of AᵀA, which is ‖A‖²."""

    @abstractmethod
    def adjoint(self, frames: Tensor) -> Tensor:
        """Return Aᵀ·frames, as a new tensor."""

    @abstractmethod
    def solve(self, right: Tensor, gamma: float) -> Tensor:
        """Return (I + γAᵀA)⁻¹·right, as a new tensor."""

    def product(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x))

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        total += self.adjoint(frames)

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        total += self._step(v, frames, gamma)

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        step = self._step(v, frames, gamma)
        if total is not None:
            total += step
        return self.forward(step.add_(v))

    def _step(self, v: Tensor, frames: Tensor, gamma: float) -> Tensor:
        return self.solve(self.adjoint(frames - self.forward(v)).mul_(gamma), gamma)
