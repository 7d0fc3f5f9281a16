"""A user's own linear operators as a model. Each is one block of one frame, which is one row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.numerics.reductions import UNSHARDED
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import ClosedFormOperator, Model, Operator

_MISMATCH = 0.01


class LinearOperator(Protocol):
    """A user's linear operator A. It may also have solve(y, gamma), for (I + γAAᵀ)⁻¹·y."""

    def forward(self, x: Tensor, /) -> Any:
        """Return A·x, as a tensor or an array."""

    def adjoint(self, y: Tensor, /) -> Any:
        """Return Aᵀ·y."""


@dataclass(frozen=True)
class _UserOperator(Operator):
    given: Any
    name: str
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
        """Call the user's code on a copy, and copy its result: it may keep or change either."""
        result = getattr(self.given, method)(argument.clone(), *others)
        result = result if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
        if result.numel() != math.prod(shape) or result.is_complex():
            raise InputError(
                f"{self.name}: {method} returned {result.dtype} of shape {tuple(result.shape)}, "
                f"and {math.prod(shape)} real numbers were expected. Check `shape` and the "
                "measurements. Give complex values as their real and imaginary parts."
            )
        return result.detach().reshape(*shape).to(argument, copy=True)


class _SolvingUserOperator(_UserOperator, ClosedFormOperator):
    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        misfit = (frames - self.forward(v)).reshape(self.y_shape)
        left = self._call("solve", misfit, self.frames_shape, gamma)
        if total is not None:
            self.add_adjoint(gamma * left, total)
        return frames - left


class CustomModel(Model):
    """A user's operators as a `Model`, for unknowns whose shape has one to four axes."""

    def __init__(
        self,
        operators: Sequence[LinearOperator],
        shape: tuple[int, ...],
        measured_shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self._shape = shape
        self._blocks = [
            (_SolvingUserOperator if hasattr(given, "solve") else _UserOperator)(
                given, f"Operator {i}", shape, m
            )
            for i, (given, m) in enumerate(zip(operators, measured_shapes, strict=True))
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

    def probe(self, device: torch.device) -> None:
        """Measure each operator's gain, and refuse one whose adjoint is wrong."""
        x = UNSHARDED.random_normal(torch.empty(self.volume_shape, device=device))
        for block in self._blocks:
            if not all(callable(getattr(block.given, m, None)) for m in ("forward", "adjoint")):
                raise InputError(
                    f"{block.name} is a {type(block.given).__name__}, without the methods forward "
                    "and adjoint. Add them, or wrap a matrix in distrecon.MatrixOperator."
                )
            y = block.forward(x)
            block.add_adjoint(y, back := torch.zeros_like(x))
            power, returned = UNSHARDED.dot(y, y), UNSHARDED.dot(x, back)
            if not abs(power - returned) <= _MISMATCH * power:
                raise InputError(
                    f"{block.name}: its adjoint does not match its forward. For y = A·x, ⟨A·x, y⟩ "
                    f"is {power:.4g} but ⟨x, Aᵀ·y⟩ is {returned:.4g}. Check both."
                )
            self._gains.append(math.sqrt(power) / UNSHARDED.norm(x))

    def operator(self, frames: Sequence[int], device: torch.device) -> Operator:
        (index,) = frames
        return self._blocks[index]

    def voxel_gain(self, frames: Sequence[int]) -> float:
        return math.hypot(*(self._gains[frame] for frame in frames))
