"""A user's operator as a map between flat real tensors. A complex value is a pair of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.operators.user.methods import Methods


class Linearisation(NamedTuple):
    """A function's value at a point, and the product with its transposed Jacobian there."""

    value: Tensor
    adjoint: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class RealFunction:
    """A `LinearOperator`, if the user's is linear. Without an adjoint it uses autograd.

    The user's code gets copies, and its results are copied, because it may keep or change either.
    """

    methods: Methods
    y_shape: tuple[int, ...]
    """The shape in which the user's `adjoint` takes its argument."""
    is_complex: bool
    """Whether the user's `forward` returns complex values."""

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        """Return f(x)."""
        return self._evaluate(x).detach()

    @torch.no_grad()
    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀ·y, which for a complex operator is the real part of Aᴴ·y."""
        if self.methods.adjoint is None:
            return self._by_autograd(y.new_zeros(self.methods.x_shape)).adjoint(y)
        x = as_tensor(self.methods.adjoint(self._as_given(y)), "adjoint").real
        return _flat(x, math.prod(self.methods.x_shape), y, "adjoint").detach()

    @property
    def solve(self) -> Callable[[Tensor, float], Tensor] | None:
        """The function that returns (I + γAAᵀ)⁻¹·y, if the user has given one."""
        if (solve := self.methods.solve) is None:
            return None
        return lambda y, gamma: self._as_real(solve(self._as_given(y), gamma), y, "solve").detach()

    def linearise(self, x: Tensor) -> Linearisation:
        """Return f(x) and the adjoint of its Jacobian, which may be applied many times."""
        if self.methods.adjoint is None:
            return self._by_autograd(x)
        return Linearisation(self.forward(x), self.adjoint)

    def _by_autograd(self, x: Tensor) -> Linearisation:
        with torch.inference_mode(False), torch.enable_grad():
            point = x.detach().clone().requires_grad_()
            value = self._evaluate(point)

        def adjoint(y: Tensor) -> Tensor:
            (back,) = torch.autograd.grad(value, point, y.flatten(), retain_graph=True)
            return back.flatten().clone()

        return Linearisation(value.detach(), adjoint)

    def _evaluate(self, x: Tensor) -> Tensor:
        result = self.methods.forward(x.reshape(self.methods.x_shape).clone())
        return self._as_real(result, x, "forward")

    def _as_real(self, result: Any, like: Tensor, method: str) -> Tensor:
        y = as_tensor(result, method)
        y = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
        return _flat(y, math.prod(self.y_shape) * (1 + self.is_complex), like, method)

    def _as_given(self, y: Tensor) -> Tensor:
        y = y.clone(memory_format=torch.contiguous_format)
        y = torch.view_as_complex(y.reshape(-1, 2)) if self.is_complex else y
        return y.reshape(self.y_shape)


def as_tensor(result: Any, method: str) -> Tensor:
    """Return what the user's method has returned as a tensor, or refuse it."""
    if isinstance(result, Tensor):
        return result
    try:
        return torch.from_numpy(np.array(result))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"its {method} returned a value of the type {type(result).__name__}. It must return "
            "one tensor or array of numbers."
        ) from error


def _flat(result: Tensor, size: int, like: Tensor, method: str) -> Tensor:
    if result.numel() != size:
        raise InputError(
            f"its {method} returned the shape {tuple(result.shape)}, and {size} real numbers were "
            "expected. Check `shape` and the measurements."
        )
    return result.flatten().to(like, copy=True)
