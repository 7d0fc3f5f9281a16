"""The one form that every kind of operator is brought into."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Methods(NamedTuple):
    """The calls that an operator offers. Each may return a tensor or an array, real or complex."""

    forward: Callable[[Tensor], Any]
    x_shape: tuple[int, ...]
    """The shape in which `forward` takes the unknowns."""
    adjoint: Callable[[Tensor], Any] | None = None
    solve: Callable[[Tensor, float], Any] | None = None
    takes_measured_shape: bool = False
    """Whether `adjoint` and `solve` take the measurements' shape, not that of forward's result."""
    prefers_autograd: bool = False
    """Whether `adjoint` may be only approximate, so that autograd's is better if there is one."""
