"""Find the frames among the axes of a stored array."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io.readers.stored_array import Index, StoredArray, as_grey

_FEWEST_COLUMNS = 16  # a shorter last axis of four holds exposures or colours


def find_axes(
    path: Path, shape: tuple[int, ...], frame_axis: int
) -> tuple[tuple[int, ...], int | None]:
    """Return the axes (frame, row, column), or (row, column), and any axis of repeated exposures.

    All other axes have the length 1.
    """
    axes = list(range(len(shape)))
    for axis in reversed([axis for axis in axes if shape[axis] == 1]):
        if len(axes) > 3:
            axes.remove(axis)
    if len(axes) not in (2, 3, 4) or math.prod(shape) == 0:
        raise InputError(
            f"{path}: its shape is {shape}. Save the frames as (frame, row, column), or one frame "
            "as (row, column)."
        )
    if len(axes) == 4:
        place = frame_axis % 4
        is_last = place < 2 and shape[axes[3]] < min(_FEWEST_COLUMNS, shape[axes[2]])
        frames, repeats = axes[place], axes[3 if is_last else place ^ 1]
        return (frames, *(axis for axis in axes if axis not in (frames, repeats))), repeats
    if len(axes) == 3 and shape[axes[0]] > 1:  # a lone page is one frame, whatever frame_axis is
        axes.insert(0, axes.pop(frame_axis))
    return tuple(axes), None


def merged(
    path: Path, source: StoredArray, axis: int, frame_axis: int, is_phase: bool
) -> StoredArray:
    """Return the array in which an axis of exposures, or of equal colours, has the length 1."""
    count = source.shape[axis]
    is_colour = count in (3, 4) and axis == len(source.shape) - 1 and frame_axis < axis - 1

    def read(index: Index) -> NDArray[Any]:
        values = source.read((*index[:axis], slice(None), *index[axis + 1 :]))
        if is_colour:
            return as_grey(path, values, axis)[..., None]
        if not is_phase:
            return np.asarray(values.mean(axis, np.result_type(values, "f4"), keepdims=True))
        first = values.take([0], axis)  # the others may be wrapped differently
        return np.asarray(first + np.angle(np.exp(1j * (values - first)).sum(axis, keepdims=True)))

    shape = (*source.shape[:axis], 1, *source.shape[axis + 1 :])
    result = dataclasses.replace(source, shape=shape, read=read, least_read=None)
    remark = (
        f"its shape is {source.shape}, so each frame is the mean of the {count} exposures along "
        f"axis {axis}."
    )
    return result if is_colour else result.remarking(remark)
