"""Open the arrays of a Data Exchange file in the order (theta, y, x), whatever their `axes` are."""

import re
from typing import NamedTuple

from distrecon.feedback import Notes, counted
from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.io.stack import Stack, stack_of
from distrecon.modalities.ct.importing.beamline.records import Orientation


class _Layout(NamedTuple):
    frame_axis: int = 0
    transposed: bool = False

    def open(self, tree: Hdf5Tree, key: str) -> Stack:
        stack = stack_of(tree.path, open_hdf5(tree.path, key), self.frame_axis, key)
        return stack.transposed() if self.transposed else stack


def open_frames(
    tree: Hdf5Tree, key: str, frame_axis: int | None, notes: Notes
) -> tuple[Stack, Orientation]:
    """Return the projections, and how they were turned. `frame_axis` overrules the attribute."""
    layout = _stated(tree, key, frame_axis) or _Layout(frame_axis or 0)
    frames = layout.open(tree, key).report(notes)
    if layout.transposed:
        notes.add(
            f"Exchanged the rows and columns of {counted(len(frames), 'frame')}, because their "
            f"axes are {tree.text(key, 'axes')}."
        )
    return frames, Orientation(layout.transposed)


def open_like(
    tree: Hdf5Tree, key: str, data: str, frames: Stack, frame_axis: int | None
) -> Stack | None:
    """Return the flats or the darks, if there are any.

    Without `axes` of their own, they are read in the likeliest order that fits the frames.
    """
    if (dataset := tree.dataset(key)) is None or not dataset.size:
        return None
    if own := _stated(tree, key, frame_axis):
        return own.open(tree, key)
    like = _stated(tree, data, frame_axis) or _Layout(frame_axis or 0)
    layouts = dict.fromkeys([like._replace(frame_axis=0), like, _Layout()])
    readings = (layout.open(tree, key) for layout in layouts)
    fitting = (each for each in readings if each.frame_shape == frames.frame_shape)
    return next(fitting, None) or _Layout().open(tree, key)


def _stated(tree: Hdf5Tree, key: str, frame_axis: int | None) -> _Layout | None:
    """Return the layout that an array's `axes` give, unless `frame_axis` overrules them."""
    names, shape = re.findall(r"\w+", tree.text(key, "axes")), tree.dataset(key).shape
    theta = next((axis for axis, name in enumerate(names) if name.startswith("theta")), None)
    if theta is None or theta >= len(shape):
        return None
    is_sinogram = len(shape) == 2 or (len(shape) == 3 and shape[0] == 1 and theta > 0)
    if frame_axis is not None and (is_sinogram or frame_axis % len(shape) != theta):
        return None
    after_x = names[names.index("x") :] if "x" in names and len(names) == len(shape) else []
    rows = {names[theta]} if is_sinogram else {"y", "z"}
    return _Layout(theta, transposed=not rows.isdisjoint(after_x))
