"""How a volume that is too large for one solve may be cut, and how its parts are joined."""

import bisect
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from distrecon.errors import InputError
from distrecon.io.checkpoints import CheckpointStore, SavedArray
from distrecon.io.volume import Planes
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Model, Window

_CHECK_EVERY = 16  # of the regions of a direct solution, besides the middle one

Pieces = Sequence[tuple[CheckpointStore, SavedArray]]
"""The store and the file that hold each region's finished volume, in the regions' order."""


@dataclass(frozen=True)
class Layout:
    """Regions of about one size that cover part of the frames. It prints as --regions takes it.

    This class has one region, which cannot be cut. Its subclasses can.
    """

    timing_size: ClassVar = 384, 384
    """The binned rows and columns of a part on which `plan` times a few steps."""

    whole: Window
    """The part of the frames that is used, in the detector's own pixels."""
    counts: tuple[int, int] = (1, 1)
    """The number of regions along the rows, and along the columns."""

    def __str__(self) -> str:
        return "x".join(map(str, self.counts))

    @property
    def size(self) -> tuple[int, int]:
        """The number of rows and of columns in `whole`."""
        rows, columns = (side.stop - side.start for side in self.whole)
        return rows, columns

    def window(self, number: int) -> Window:
        """Return the part of the frames that this region is solved from."""
        return self.whole

    def model(self, number: int, build: Callable[[Window], Model]) -> Model:
        """Return a region's model, given what builds that of a part of the frames."""
        return build(self.window(number))

    @property
    def candidates(self) -> Collection[int]:
        """Some regions, among which is the one that needs the most memory."""
        return [0]

    @property
    def checked(self) -> Collection[int]:
        """The regions of a direct solution whose fit is checked."""
        count = math.prod(self.counts)
        return {count // 2, *range(count // 4 % _CHECK_EVERY, count, _CHECK_EVERY)}

    def for_preview(self, row: int) -> dict[str, Any] | None:
        """Return the options that give the slice at this row, unless a crop around it does."""
        return None

    def cut(self, counts: tuple[int, int]) -> Self:
        """Return the layout with so many rows and columns of regions, or refuse them."""
        if counts != (1, 1):
            raise InputError(
                "This volume cannot be cut into regions, because its parts depend on each other, "
                "as those of a periodic sample do. Drop --regions."
            )
        return self

    def choices(self) -> Iterator[Self]:
        """Yield the layouts that are worth trying if the whole does not fit, the finest last."""
        yield self

    def for_direct_solution(self, voxels: int) -> Self | None:
        """Return the cut for a direct solution of so many voxels, or None if none is exact."""
        return None

    def trial_sizes(self) -> list[tuple[int, int]]:
        """Return the rows and columns of a part to choose the weight on: the best, then smaller."""
        return [self.size]

    def shape(self, region_shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape (c, z, y, x) of the whole volume, given that of one region."""
        return tuple(region_shape)

    def join(self, pieces: Pieces) -> Planes:
        """Return the whole volume, which is read from the pieces a slice at a time."""
        return SlabStack(pieces[0][1].shape, pieces, [0], [0])


@dataclass(frozen=True)
class SlabStack:
    """The `Planes` of a volume whose slices lie in the files of one or more slabs."""

    shape: tuple[int, ...]
    pieces: Pieces
    cores: Sequence[int]
    """The first slice that is taken from each slab."""
    starts: Sequence[int]
    """The first slice that each slab holds."""

    def __getitem__(self, index: tuple[int, int], /) -> Floats:
        channel, z = index
        number = bisect.bisect_right(self.cores, z) - 1
        store, file = self.pieces[number]
        return store.read_plane(file, (channel, z - self.starts[number]))


def as_crop(window: Window) -> str:
    """Return a window as --crop takes it."""
    return ",".join(f"{side.start}:{side.stop}" for side in window)
