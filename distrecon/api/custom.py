"""Solve a problem that the user poses with operators of their own."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from distrecon.engines.callbacks import Callback, watching
from distrecon.errors import InputError
from distrecon.feedback import Progress, counted, silent
from distrecon.io.stack import as_array
from distrecon.pipeline.user_operators import solve_custom
from distrecon.results import Estimate
from distrecon.settings import CustomSettings


def solve(
    operators: Any,
    measurements: Sequence[ArrayLike | Tensor] | ArrayLike | Tensor,
    shape: Sequence[int],
    *,
    progress: Progress = silent,
    callback: Callback | None = None,
    **options: Any,
) -> Estimate:
    """Find the real x of this shape that operators[i] maps to about measurements[i].

    An operator is a matrix, a SciPy `LinearOperator`, a deepinv physics, a differentiable torch
    function or module, or an object with `forward` and `adjoint`. Each is one block, and a single
    one needs no list. Measurements may be complex, and NaN marks a missing one. `options` are
    `noise`, and the fields of `Settings` that are not about a scan. `callback(iteration, values)`
    sees each iterate, and stops the solver by returning True.
    """
    settings = CustomSettings.checked({**options, "shape": shape}, "Options")
    listed: list[Any] = (
        list(operators) if isinstance(operators, Sequence | nn.ModuleList) else [operators]
    )
    arrays = _split(measurements, len(listed))
    if not 0 < len(listed) == len(arrays):
        raise InputError(
            f"There are {counted(len(arrays), 'array')} of measurements for "
            f"{counted(len(listed), 'operator')}. Give one for each, in a list."
        )
    blocks = [_measured(block, f"Measurements {i}") for i, block in enumerate(arrays)]
    with watching(callback, lambda values, _: values.reshape(settings.shape)) as watcher:
        return solve_custom(listed, blocks, settings, progress, watcher)


def _split(measurements: Any, operators: int) -> list[Any]:
    """Return each block's measurements. An array or a list of numbers can be a single block's."""
    if isinstance(measurements, Sequence):
        is_flat = operators == 1 and all(isinstance(item, Number) for item in measurements)
        return [measurements] if is_flat else list(measurements)
    sides = getattr(measurements, "shape", ())
    return list(measurements) if sides and (operators > 1 or sides[0] == 1) else [measurements]


def _measured(block: ArrayLike | Tensor, name: str) -> NDArray[Any]:
    try:
        values = as_array(
            block.resolve_conj().resolve_neg() if isinstance(block, Tensor) else block
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}: these are not an array ({error}). Give a dense one.") from error
    if values.dtype.kind not in "buifc" or not values.size or np.isinf(values).any():
        raise InputError(
            f"{name}: these are {values.dtype} of shape {values.shape}. Give real or complex "
            "numbers that are finite or NaN."
        )
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32, order="C")
