"""The linear problem that is nearest to a user's non-linear one at the start.

Its operators are the Jacobians J at the start x₀, and its measurements are y − f(x₀) + J·x₀. The
solvers' scales come from it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.numerics.reductions import UNSHARDED
from distrecon.operators.custom import LinearOperator
from distrecon.operators.user.function import RealFunction
from distrecon.operators.user.probe import Probed

_SHARE_OF_DISTANCE = 0.01  # of the distance from the start to the solution
_SHARE_OF_START = 5e-4  # a smaller change would be lost in the rounding of the start's values


@dataclass(frozen=True)
class Jacobian:
    """A function's Jacobian at a point, as a `LinearOperator`.

    `forward` is a finite difference, because many torch functions have no forward-mode derivative.
    """

    function: RealFunction
    point: Tensor
    value: Tensor
    """The function's value at the point."""
    small_change: float

    def forward(self, x: Tensor) -> Tensor:
        length = self.small_change / (_typical(x) or 1)
        ahead = self.function.forward(self.point.to(x).flatten() + length * x.flatten())
        return ahead.sub_(self.value.to(x)).div_(length).nan_to_num_(0, 0, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.function.linearise(self.point.to(y)).adjoint(y)


def linearised(block: Probed, start: Tensor, small_change: float) -> tuple[LinearOperator, Tensor]:
    """Return a block's operator and its measurements in the linear problem."""
    if block.is_linear:
        return block.function, block.measured
    jacobian = Jacobian(block.function, start, block.function.forward(start), small_change)
    return jacobian, block.measured + (jacobian.forward(start) - jacobian.value).cpu()


def find_small_change(blocks: Sequence[Probed], start: Tensor, background: float) -> float:
    """Return a change of every unknown that suits finite differences of these fitted blocks.

    Raises `InputError` if the blocks give the solver no direction in which to leave the start.
    """
    energy, gradient = 0.0, torch.zeros_like(start).flatten()
    for block in blocks:
        value, adjoint = block.function.linearise(start)
        misfit = (value + background - block.measured.to(value)).nan_to_num_(0, 0, 0)
        energy += UNSHARDED.dot(misfit, misfit)
        gradient += adjoint(misfit)
    slope = UNSHARDED.norm(gradient)
    if not math.isfinite(slope) or (energy and not slope):
        where = "`initial`" if start.any() else "zero, where the solver starts"
        raise InputError(
            f"The operators' derivative is {'not finite' if slope else 'zero'} at {where}, so the "
            "solver cannot move. Give the option `initial`, with a guess at which the predicted "
            "measurements change smoothly with the unknowns."
        )
    distance = energy / (slope or 1) / math.sqrt(start.numel())
    return max(_SHARE_OF_DISTANCE * distance, _SHARE_OF_START * _typical(start)) or 1.0


def _typical(x: Tensor) -> float:
    return UNSHARDED.norm(x) / math.sqrt(x.numel())
