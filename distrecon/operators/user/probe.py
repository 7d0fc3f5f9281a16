"""Find out by a few calls whether a user's operator is linear, and where its adjoint comes from."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.numerics.reductions import UNSHARDED
from distrecon.operators.user.binding import bind, calling
from distrecon.operators.user.function import RealFunction

_MISMATCH = 0.01  # what a user's own linear operator may miss an identity by
_ROUNDING = 1e-3  # what single precision may miss one by, also on a GPU
_FAR = 1000.0  # times the size of the unknowns; a weak non-linearity shows there

_norm, _dot = UNSHARDED.norm, UNSHARDED.dot


class Probed(NamedTuple):
    """One block's operator, and its measurements as flat real values. NaN marks a missing one."""

    function: RealFunction
    is_linear: bool
    measured: Tensor


def probe(given: object, name: str, start: Tensor, measured: Tensor) -> Probed:
    """Examine an operator for unknowns that start at `start`, or refuse it under this name."""
    try:
        return _probe(bind(given, start, measured), start, _as_real(measured))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__


def _probe(function: RealFunction, start: Tensor, measured: Tensor) -> Probed:
    automatic = _with(function, adjoint=None, solve=None)
    obstacle = _obstacle_to_autograd(automatic, start)
    x = UNSHARDED.random_normal(start)
    if not _is_linear(function, x, measured, strictly=obstacle is None):
        _check_nonlinear(automatic, start, measured, obstacle)
        return Probed(automatic, False, measured)
    if function.methods.adjoint is None and obstacle:
        raise InputError(
            f"it has no adjoint, and torch cannot differentiate it ({obstacle}). Write it with "
            "torch's functions, or give an object with the methods forward and adjoint."
        )
    if function.methods.prefers_autograd and not obstacle:
        function = automatic
    _check_adjoint(function, x)
    if function.is_complex and not _solves_for_real_unknowns(function, x):
        function = _with(function, solve=None)
    return Probed(function, True, measured)


def _as_real(measured: Tensor) -> Tensor:
    if not measured.is_complex():
        return measured.flatten()
    return torch.view_as_real(measured).masked_fill(measured.isnan()[..., None], math.nan).flatten()


def _with(function: RealFunction, **methods: Any) -> RealFunction:
    return replace(function, methods=function.methods._replace(**methods))


def _obstacle_to_autograd(automatic: RealFunction, x: Tensor) -> str | None:
    """Return torch's reason why it cannot differentiate the function, if there is one."""
    try:
        value, adjoint = automatic.linearise(x)
        adjoint(torch.ones_like(value))
    except Exception as error:
        return str(error) or type(error).__name__
    return None


def _is_linear(function: RealFunction, u: Tensor, measured: Tensor, strictly: bool) -> bool:
    """Test f(a·u + b·v) = a·f(u) + b·f(v), also at the size that the measurements suggest.

    v is positive, as samples often are. Since a + b is not 1, an affine function fails.
    """
    v = u.flatten().roll(1).abs().reshape(u.shape)
    try:
        f_u, f_v = function.forward(u), function.forward(v)
        size = _norm(measured.nan_to_num()) / (_norm(f_u) or 1) or 1.0
        for a in (1.0, size, _FAR * size) if strictly else (1.0, size):
            error = function.forward(a * (0.4 * v - 0.9 * u)) / a - (0.4 * f_v - 0.9 * f_u)
            allowed = (_ROUNDING if strictly else _MISMATCH) * (_norm(f_u) + _norm(f_v)) / 2
            if not _norm(error) <= allowed < math.inf:
                return False
    except (ValueError, ArithmeticError, AssertionError, RuntimeError):
        return False  # it works at the start, and a linear function would work everywhere
    return True


def _check_nonlinear(
    automatic: RealFunction, start: Tensor, measured: Tensor, obstacle: str | None
) -> None:
    observed = measured.isfinite().to(start.device)
    first, second = (automatic.forward(start)[observed] for _ in range(2))
    if not first.isfinite().all():
        raise InputError(
            "its values are not finite at the start, which is zero unless you give `initial`. "
            "Check the operator, or give an `initial` where they are finite."
        )
    if _norm(first - second) > _ROUNDING * _norm(first):
        raise InputError("two calls with the same unknowns gave different results. Drop its noise.")
    if obstacle:
        raise InputError(
            f"it is not linear, and torch cannot differentiate it ({obstacle}). Write it with "
            "torch's functions."
        )


def _check_adjoint(function: RealFunction, x: Tensor) -> None:
    y = function.forward(x)
    kind = "complex64" if function.is_complex else "float32"
    with calling(
        f"its adjoint failed on a {kind} tensor of shape {function.y_shape}",
        "Check it. A SciPy LinearOperator needs rmatvec.",
    ):
        power, returned = _dot(y, y), _dot(x.flatten(), function.adjoint(y))
    if abs(power - returned) <= _MISMATCH * power:
        return
    found = f"For y = A·x, ⟨A·x, y⟩ is {power:.4g} but ⟨x, Aᵀ·y⟩ is {returned:.4g}."
    if function.methods.adjoint is None:
        raise InputError(
            f"its gradient by autograd does not match its values. {found} Check that no part of it "
            "is detached or leaves torch."
        )
    raise InputError(f"its adjoint does not match its forward. {found} Check both.")


def _solves_for_real_unknowns(function: RealFunction, x: Tensor) -> bool:
    """Return whether `solve` inverts I + γ·A·Re(Aᴴ·), and not I + γAAᴴ as for complex unknowns."""
    if function.solve is None:
        return False
    y = function.forward(x)
    gamma = _dot(y, y) / (_norm(function.adjoint(y)) ** 2 or 1)
    y = UNSHARDED.random_normal(y)
    with calling("its solve failed", "Check it, or remove it."):
        z = function.solve(y, gamma)
    return _norm(z + gamma * function.forward(function.adjoint(z)) - y) <= _ROUNDING * _norm(y)
