"""How a volume that is too large for one solve is divided."""

from collections.abc import Iterator, Sequence
from typing import Protocol, Self

from distrecon.io.checkpoints import ArrayFile, CheckpointStore
from distrecon.io.volume import Planes
from distrecon.operators.protocols import Window

Pieces = Sequence[tuple[CheckpointStore, ArrayFile]]
"""Where each region's finished volume lies."""


class Layout(Protocol):
    """Regions of one size that cover part of the frames. It prints as --regions takes it."""

    @property
    def whole(self) -> Window:
        """The part of the frames."""

    @property
    def number(self) -> int:
        """How many regions there are."""

    @property
    def first(self) -> Window:
        """The first region."""

    def windows(self) -> list[Window]:
        """Return all regions."""

    def cut(self, counts: tuple[int, int]) -> Self:
        """Return the layout with so many rows and columns of regions, or refuse them."""

    def choices(self) -> Iterator[Self]:
        """Yield the layouts that are worth trying."""

    def shape(self, region_shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape (c, z, y, x) of the whole volume, given that of a region's."""

    def join(self, pieces: Pieces) -> Planes:
        """Return the whole volume, which is read from the pieces a slice at a time."""


def as_crop(window: Window) -> str:
    """Return a window as --crop takes it."""
    return ",".join(f"{side.start}:{side.stop}" for side in window)
