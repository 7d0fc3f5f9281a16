"""Where workers get frames from, and sources that change them on the way or stand in for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Window


class FrameSource(Protocol):
    """Where workers get frames from. It is small, and is sent to every worker."""

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        """Return this region of these frames. A complex one is two planes: real, imaginary."""


@dataclass(frozen=True)
class Binned:
    """A `FrameSource` of coarser frames. Regions stay in the detector's own pixels."""

    source: FrameSource
    factor: int

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        planes = (plane for index in indices for plane in self.source.read([index], region))
        return np.stack([binned(plane, self.factor) for plane in planes])


@dataclass(frozen=True)
class Converted:
    """A `FrameSource` for a model that predicts something other than what is stored."""

    source: FrameSource
    convert: Callable[[Floats], Floats]

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        return self.convert(self.source.read(indices, region))


@dataclass(frozen=True)
class StandIn:
    """A `FrameSource` of noise, for a scan whose pixels are unread."""

    planes: int = 1

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        shape = self.planes * len(indices), *(side.stop - side.start for side in region)
        return np.random.default_rng(0).random(shape, np.float32) - np.float32(0.5)


def as_modelled(
    source: FrameSource, convert: Callable[[Floats], Floats] | None, binning: int
) -> FrameSource:
    """Return the frames in the form that a model with this conversion and binning predicts."""
    source = source if convert is None else Converted(source, convert)
    return Binned(source, binning) if binning > 1 else source


def binned_size(window: Window, factor: int) -> tuple[int, int]:
    """Return the rows and the columns of this part of a frame, once it is `binned`."""
    rows, columns = (len(range(side.start, side.stop, factor)) for side in window)
    return rows, columns


def binned(plane: Floats, factor: int) -> Floats:
    """Return the mean of each square of pixels, without its NaNs. Too few rows make one."""
    squares = plane.reshape(-1, min(factor, len(plane)), plane.shape[1] // factor, factor)
    known = ~np.isnan(squares)
    with np.errstate(invalid="ignore"):
        return np.asarray(squares.sum((1, 3), where=known) / known.sum((1, 3)), np.float32)
