"""A user's own linear operators as a model. Each is one block of one frame, which is one row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from distrecon.numerics.reductions import UNSHARDED
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import ClosedFormOperator, Model, Operator


class LinearOperator(Protocol):
    """A user's linear operator A. It may also have solve(y, gamma), for (I + γAAᵀ)⁻¹·y."""

    def forward(self, x: Tensor, /) -> Any:
        """Return A·x, as a tensor or an array."""

    def adjoint(self, y: Tensor, /) -> Any:
        """Return Aᵀ·y."""


@dataclass(frozen=True)
class _UserOperator(Operator):
    given: Any
    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return 1, 1, math.prod(self.y_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._call("forward", x.reshape(self.x_shape), self.frames_shape)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        total += self._call("adjoint", frames.reshape(self.y_shape), total.shape)

    def _call(self, method: str, argument: Tensor, shape: Sequence[int], *others: float) -> Tensor:
        result = getattr(self.given, method)(argument, *others)
        return torch.as_tensor(result).reshape(*shape).to(argument)


class _SolvingUserOperator(_UserOperator, ClosedFormOperator):
    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        misfit = (frames - self.forward(v)).reshape(self.y_shape)
        left = self._call("solve", misfit, self.frames_shape, gamma)
        if total is not None:
            self.add_adjoint(gamma * left, total)
        return frames - left


class CustomModel(Model):
    """Real linear operators as a `Model`, for unknowns whose shape has one to four axes.

    They must return new values and leave their arguments alone, as a `RealFunction` does.
    """

    def __init__(
        self,
        operators: Sequence[LinearOperator],
        shape: tuple[int, ...],
        measured_shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self._shape = shape
        self._blocks = [
            (_SolvingUserOperator if getattr(given, "solve", None) else _UserOperator)(
                given, shape, m
            )
            for given, m in zip(operators, measured_shapes, strict=True)
        ]
        self._gains: list[float] = []

    @property
    def volume_shape(self) -> tuple[int, int, int, int]:
        c, z, y, x = (1, 1, 1, *self._shape)[-4:]
        return c, z, y, x

    @property
    def grid(self) -> Grid:
        return Grid(tuple(map(str, range(self.volume_shape[0]))), (1, 1, 1), (0, 0, 0))

    @property
    def frame_pixels(self) -> int:
        return max(block.frames_shape[2] for block in self._blocks)

    @property
    def has_closed_forms(self) -> bool:
        """Whether no block needs inner iterations."""
        return all(block.closed_form for block in self._blocks)

    def measure_gains(self, device: torch.device) -> None:
        """Measure each operator's gain on white noise, which `voxel_gain` needs."""
        x = UNSHARDED.random_normal(torch.empty(self.volume_shape, device=device))
        self._gains = [
            UNSHARDED.norm(block.forward(x)) / UNSHARDED.norm(x) for block in self._blocks
        ]

    def operator(self, frames: Sequence[int], device: torch.device) -> Operator:
        (index,) = frames
        return self._blocks[index]

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return math.hypot(*(self._gains[frame] for frame in frames))
