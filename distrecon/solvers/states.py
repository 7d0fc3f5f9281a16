"""What the loop and the checkpoints know of a solver's states."""

import contextlib
import dataclasses
import json
from typing import Any, get_type_hints

from torch import Tensor

from distrecon.errors import InputError
from distrecon.solvers.protocols import Lifted, Solver


def declared_state(solver: type[Solver[Any]]) -> Any:
    """Return the class of a solver's states, or None if its `start` does not name one."""
    with contextlib.suppress(NameError):  # it may name a local class
        if field_names(kind := get_type_hints(solver.start).get("return")):
            return kind
    return None


def field_names(kind: Any) -> list[str]:
    """Return the fields of a dataclass or a named tuple, or else the annotated attributes."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", None) or getattr(kind, "__annotations__", ()))


def declared_fields(solver: type[Solver[Any]], kind: object) -> list[str]:
    """Return the fields of a solver's states that are declared as `Tensor`, or as `Lifted`."""
    if state := declared_state(solver):
        with contextlib.suppress(NameError):
            kinds = get_type_hints(state, include_extras=kind is Lifted)
            return [name for name, each in kinds.items() if each == kind]
    return []


def check_state(state: Any, shape: tuple[int, ...], least_iteration: int) -> None:
    """Refuse a state that the loop could not go on from."""
    if not (hasattr(state, "x") and hasattr(state, "iteration")):
        raise InputError(
            f"The solver returned a {type(state).__name__} as its state. Return a dataclass or a "
            "named tuple with the fields x and iteration."
        )
    if not (isinstance(state.x, Tensor) and state.x.shape == shape):
        raise InputError(
            f"The solver's x is {_described(state.x)}. It must be a tensor of the shape "
            f"{tuple(shape)}, as problem.initial is."
        )
    if state.x.requires_grad:
        raise InputError("The solver's x requires a gradient. Call networks under torch.no_grad().")
    if state.iteration < least_iteration:
        raise InputError(
            f"The solver's state has the iteration {state.iteration}, where {least_iteration} was "
            "expected. Count from 0, and add 1 in each step."
        )


def saved_fields(state: Any) -> dict[str, Any]:
    """Return a state's fields, or refuse one that a checkpoint cannot hold."""
    fields = {name: getattr(state, name) for name in field_names(type(state)) or vars(state)}
    for name, value in fields.items():
        if not _can_be_saved(value):
            raise InputError(
                f"The field {name} of the solver's state is {_described(value)}, which a "
                "checkpoint cannot hold. Keep only volumes and plain Python numbers."
            )
    return fields


def _can_be_saved(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.ndim > 1 or not value.numel()
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def _described(value: object) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of {value.dtype} with the shape {tuple(value.shape)}"
    return f"of type {type(value).__name__}"
