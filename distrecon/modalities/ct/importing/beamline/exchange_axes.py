"""Open the arrays of a Data Exchange file in the order (theta, y, x), whatever their `axes` are."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import Notes, counted
from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.io.readers.stored_array import Index, StoredArray
from distrecon.io.stack import Stack, stack_of
from distrecon.modalities.ct.importing.beamline.records import Orientation


def open_frames(
    tree: Hdf5Tree, key: str, frame_axis: int | None, notes: Notes
) -> tuple[Stack, Orientation]:
    """Return the projections, and how they were turned. `frame_axis` overrules the attribute."""
    order = _order(tree, key, frame_axis)
    frames = _open(tree, key, order, frame_axis)
    if transposed := _is_transposed(order):
        notes.add(
            f"Exchanged the rows and columns of {counted(len(frames), 'frame')}, because their "
            f"axes are {tree.text(key, 'axes')}."
        )
    return frames, Orientation(transposed)


def open_like(
    tree: Hdf5Tree, key: str, data: str, frames: Stack, frame_axis: int | None
) -> Stack | None:
    """Return the flats or the darks, if there are any.

    Without `axes` of their own, they are read in the likeliest order that fits the frames.
    """
    if (dataset := tree.dataset(key)) is None or not dataset.size:
        return None
    if own := _order(tree, key, frame_axis):
        return _open(tree, key, own, None)
    order = _order(tree, data, frame_axis)
    plain = _open(tree, key, None, None)
    readings = [
        plain.transposed() if _is_transposed(order) else plain,
        _open(tree, key, order if order and len(order) == dataset.ndim else None, frame_axis),
    ]
    return next((each for each in readings if each.frame_shape == frames.frame_shape), plain)


def _order(tree: Hdf5Tree, key: str, frame_axis: int | None) -> list[int] | None:
    """Return the stored axes with theta first and x last, or None if that is not known."""
    names, shape = re.findall(r"\w+", tree.text(key, "axes")), tree.dataset(key).shape
    is_theta = [name.startswith("theta") for name in names]
    if len(names) != len(shape) or not (any(is_theta) or len(shape) == 2):
        return None
    order = sorted(range(len(shape)), key=lambda axis: (not is_theta[axis], names[axis] == "x"))
    is_picture = np.prod(shape[:-2]) == 1  # frame_axis is applied to a sinogram later
    if frame_axis is not None and (is_picture or frame_axis % len(shape) != order[0]):
        return None
    return order


def _is_transposed(order: list[int] | None) -> bool:
    return order is not None and len(order) > 2 and order[-1] < order[-2]


def _open(tree: Hdf5Tree, key: str, order: list[int] | None, frame_axis: int | None) -> Stack:
    source = open_hdf5(tree.path, key)
    if order is None:
        return stack_of(tree.path, source, frame_axis or 0, key)

    def read(index: Index) -> NDArray[Any]:
        return source.read(tuple(index[place] for place in np.argsort(order))).transpose(order)

    shape = tuple(source.shape[axis] for axis in order)
    return stack_of(tree.path, StoredArray(shape, source.dtype, read), 0, key)
