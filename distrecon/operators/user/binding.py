"""Find the way to call a user's operator in which its result matches its measurements."""

import contextlib
import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from distrecon.errors import InputError, RunError
from distrecon.numerics.devices import is_out_of_memory
from distrecon.operators.user.function import RealFunction, as_tensor
from distrecon.operators.user.kinds import ways_to_call
from distrecon.operators.user.methods import Methods


def bind(given: object, x: Tensor, measured: Tensor) -> RealFunction:
    """Return the operator as a function of unknowns like x, after one call at x.

    If a module fails and lies on another device, a copy of it on x's device takes its place.
    """
    try:
        return _bind_in_any_way(given, x, measured)
    except InputError:
        own = [*given.parameters(), *given.buffers()] if isinstance(given, nn.Module) else []
        if all(each.device == x.device for each in own):
            raise
    with calling(f"it could not be copied to {x.device}", "Move it there yourself."):
        moved = copy.deepcopy(given).to(x.device)  # type: ignore[attr-defined]
    return _bind_in_any_way(moved, x, measured)


def _bind_in_any_way(given: object, x: Tensor, measured: Tensor) -> RealFunction:
    refusals = []
    with calling("it cannot be used as an operator", "Check its type and its device."):
        ways = ways_to_call(given, tuple(x.shape))
    for methods in ways:
        try:
            return _bind(methods, x, measured)
        except InputError as refusal:
            refusals.append(refusal)
    if len(refusals) == 1:
        raise refusals[0]
    raise InputError(" In another layout, ".join(map(str, refusals))) from refusals[0]


@contextlib.contextmanager
def calling(problem: str, advice: str) -> Iterator[None]:
    """Turn an error of the user's code into an `InputError` that quotes it."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{problem} ({type(error).__name__}: {error}). {advice}") from error


def _bind(methods: Methods, x: Tensor, measured: Tensor) -> RealFunction:
    problem = f"it failed on a float32 tensor of shape {methods.x_shape} on the device {x.device}"
    advice = "Check `shape` and `device`, and that the operator's own tensors are float32."
    with calling(problem, advice), torch.no_grad():
        result = as_tensor(methods.forward(x.reshape(methods.x_shape).clone()), "forward")
        result = result.to(x.device)
    shape = tuple(measured.shape)
    if measured.is_complex() and not result.is_complex():
        shape = (*shape, 2)
        if result.shape[-1:] != (2,) or result.numel() != 2 * measured.numel():
            raise InputError(
                f"it returned real numbers of shape {tuple(result.shape)}, but the measurements "
                "are complex. Return complex numbers, or drop the measurements' imaginary parts."
            )
    elif result.is_complex() and not measured.is_complex():
        raise InputError(
            "it returned complex numbers, but the measurements are real. Give complex "
            "measurements, or return the real part or the magnitude."
        )
    elif result.numel() != measured.numel() or _is_transposed(tuple(result.shape), shape):
        raise InputError(
            f"it returned the shape {tuple(result.shape)} for unknowns of shape {methods.x_shape}, "
            f"but {measured.numel()} {'complex' if measured.is_complex() else 'real'} numbers were "
            f"expected, in the measurements' shape {shape}. Check `shape` and the measurements."
        )
    y_shape = shape if methods.takes_measured_shape else tuple(result.shape)
    return RealFunction(methods, y_shape, result.is_complex())


def _is_transposed(*shapes: tuple[int, ...]) -> bool:
    first, second = ([side for side in shape if side > 1] for shape in shapes)
    return first != second and sorted(first) == sorted(second)
