"""Average neighbouring pixels, as frames are read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.cpu.arrays import Floats
from distrecon.engines.job import FrameSource
from distrecon.physics.protocols import Window


@dataclass(frozen=True)
class Binned:
    """A `FrameSource` of coarser frames. Regions stay in the detector's own pixels."""

    source: FrameSource
    factor: int

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        frames = (self.source.read([index], region)[0] for index in indices)
        return np.stack([binned(frame, self.factor) for frame in frames])


def binned(plane: Floats, factor: int) -> Floats:
    """Return the mean of each square of pixels, without its NaNs."""
    squares = plane.reshape(len(plane) // factor, factor, -1, factor)
    known = ~np.isnan(squares)
    with np.errstate(invalid="ignore"):
        return np.asarray(squares.sum((1, 3), where=known) / known.sum((1, 3)), np.float32)
