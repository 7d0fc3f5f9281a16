"""What the reader of a beamline file is told, and what it returns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.io.stack import Stack
from distrecon.modalities.ct.importing.recording import Recording

Indices = NDArray[np.intp]
Numbers = NDArray[np.float64]


class GivenKeys(NamedTuple):
    """The facts that the user has given as keys, which overrule the file."""

    angles: bool
    pixel_um: float | None
    geometry: bool
    counts: bool
    frame_axis: int | None
    stacks: Mapping[str, str | None]
    """For `flats` and `darks` if they are given: their path within this file, or else None."""

    def leaves(self, name: str, key: str) -> bool:
        """Return whether the flats or the darks are left to the file, which has them at `key`."""
        return self.counts and self.stacks.get(name, key) == key


class Orientation(NamedTuple):
    """What turns a stored frame upright: first a transposition, and then flips."""

    transposed: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    def upright(self, stack: Stack) -> Stack:
        stack = stack.transposed() if self.transposed else stack
        return stack.flipped(self.flip_rows, self.flip_columns)


class Selection(NamedTuple):
    """Where the projections are in a longer list, such as that of all frames that were taken."""

    indices: Indices
    length: int


class BeamlineScan(NamedTuple):
    """A file's recording, and what is needed to fit the user's keys to it."""

    recording: Recording
    orientation: Orientation = Orientation()
    selection: Selection | None = None
