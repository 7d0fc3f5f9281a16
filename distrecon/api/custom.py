"""Solve a problem that the user poses with operators of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from distrecon.errors import InputError
from distrecon.feedback import Progress, counted, silent
from distrecon.io.read_errors import reading
from distrecon.io.stack import as_array
from distrecon.numerics.arrays import Floats
from distrecon.operators.custom import LinearOperator
from distrecon.pipeline.user_operators import solve_custom
from distrecon.results import Estimate
from distrecon.settings import CustomSettings


def solve(
    operators: Sequence[LinearOperator],
    measurements: Sequence[ArrayLike | Tensor],
    shape: Sequence[int],
    *,
    progress: Progress = silent,
    **options: Any,
) -> Estimate:
    """Find the x of this shape for which operators[i].forward(x) is near measurements[i].

    Each operator is one block, and NaN marks a missing measurement. `options` are `noise`, and the
    fields of `Settings` that are not about a scan.
    """
    settings = CustomSettings.checked({**options, "shape": shape}, "Options")
    if not isinstance(operators, Sequence):
        raise InputError("The operators are not a list. Give [operator] and [measurements].")
    if not 0 < len(operators) == len(measurements):
        raise InputError(
            f"There are {counted(len(measurements), 'array')} of measurements for "
            f"{counted(len(operators), 'operator')}. Give one for each, in a list."
        )
    blocks = [_measured(block, f"Measurements {i}") for i, block in enumerate(measurements)]
    return solve_custom(operators, blocks, settings, progress)


def _measured(block: ArrayLike | Tensor, name: str) -> Floats:
    with reading(name):
        values = as_array(block)
    if values.dtype.kind not in "buif" or not values.size or np.isinf(values).any():
        raise InputError(
            f"{name}: these are {values.dtype} of shape {values.shape}. Give real numbers that are "
            "finite or NaN, and complex values as their real and imaginary parts."
        )
    return values.astype(np.float32)
