"""A user's operators as a model, where at least one of them is not linear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.numerics import krylov
from distrecon.numerics.reductions import UNSHARDED
from distrecon.operators.custom import CustomModel
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Comparison, Model, NonlinearOperator
from distrecon.operators.user.function import RealFunction
from distrecon.operators.user.linearised import Jacobian

_REDUCTION, _MOST_STEPS = 0.1, 10  # where conjugate gradients stop


class UserBlock:
    """The `NonlinearOperator` with the residual f(x) − y. It serves one pass over its block.

    J is the Jacobian at the volume that was compared last. `add_adjoint` works many times.
    """

    _forward: Callable[[Tensor], Tensor]
    _adjoint: Callable[[Tensor], Tensor]
    _missing: Tensor

    def __init__(self, function: RealFunction, small_change: float) -> None:
        self._function, self.small_change = function, small_change

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        value, adjoint = self._function.linearise(x)
        self._forward = Jacobian(self._function, x, value, self.small_change).forward
        self._adjoint, self._missing = adjoint, frames.isnan()

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            total += adjoint(gradient).reshape(total.shape)

        misfit = value.reshape(frames.shape) - frames
        return Comparison(misfit.clone(), misfit, add_adjoint)

    def jacobian_product(self, direction: Tensor) -> Tensor:
        """Return J·direction as new frames, which are zero where a measurement is missing."""
        return self._forward(direction).reshape(self._missing.shape).masked_fill_(self._missing, 0)

    def precondition(self, frames: Tensor, gamma: float, weights: Tensor | float = 1.0) -> Tensor:
        """Return about (1/weights + γJJᵀ)⁻¹·frames, by a few steps of conjugate gradients."""
        roots = weights**0.5

        def multiply(direction: Tensor) -> krylov.Product:
            back, dot = self._adjoint(roots * direction), UNSHARDED.device_dot
            curvature = dot(direction, direction) + gamma * dot(back, back)
            return krylov.Product(
                curvature, lambda: self.jacobian_product(back).mul_(gamma * roots).add_(direction)
            )

        limits = _REDUCTION, _MOST_STEPS
        return krylov.conjugate_gradients(multiply, roots * frames, *limits, UNSHARDED).mul_(roots)


@dataclass(frozen=True)
class NonlinearCustomModel(Model):
    """A user's functions as a `Model`, with the grid and the gains of their linearisation."""

    linear: CustomModel
    functions: Sequence[RealFunction]
    small_change: float

    @property
    def grid(self) -> Grid:
        return self.linear.grid

    @property
    def volume_shape(self) -> tuple[int, int, int, int]:
        return self.linear.volume_shape

    @property
    def frame_pixels(self) -> int:
        return self.linear.frame_pixels

    def operator(self, frames: Sequence[int], device: torch.device) -> NonlinearOperator:
        (index,) = frames
        return UserBlock(self.functions[index], self.small_change)

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return self.linear.voxel_gain(frames)
