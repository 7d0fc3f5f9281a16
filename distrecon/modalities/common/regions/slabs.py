"""Cut a stack of slices into slabs of one size, and join their volumes again."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.feedback import counted
from distrecon.modalities.common.regions.layout import Pieces
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Window


class Slabs(NamedTuple):
    """A `Layout` for a model in which each row of the frames sees one slice."""

    whole: Window
    number: int = 1
    halo: int = 0
    """The slices on each side that are solved for the prior's sake, and then dropped."""
    binning: int = 1

    def cut(self, counts: tuple[int, int]) -> "Slabs":
        if counts[1] != 1 or counts[0] > self._slices:
            raise InputError(
                f"--regions {counts[0]}x{counts[1]} does not fit {counted(self._slices, 'slice')}, "
                "which can only be cut into slabs. Write it like 4x1, with at most one for each."
            )
        return self._replace(number=counts[0])

    def choices(self) -> Iterator["Slabs"]:
        numbers = {math.ceil(self._slices / core) for core in range(1, self._slices + 1)}
        return (self._replace(number=number) for number in sorted(numbers))

    def __str__(self) -> str:
        return f"{self.number}x1"

    @property
    def first(self) -> Window:
        return self._window(0)

    def windows(self) -> list[Window]:
        return [self._window(number) for number in range(self.number)]

    def shape(self, region_shape: Sequence[int]) -> tuple[int, ...]:
        return region_shape[0], self._slices, *region_shape[2:]

    def join(self, pieces: Pieces) -> "SlabStack":
        numbers = range(self.number)
        cores, starts = [self._core(n) for n in numbers], [self._start(n) for n in numbers]
        return SlabStack(self.shape(pieces[0][1].shape), pieces, cores, starts)

    @property
    def _slices(self) -> int:
        return int(self.whole[0].stop - self.whole[0].start) // self.binning

    @property
    def _thickness(self) -> int:
        return min(math.ceil(self._slices / self.number) + 2 * self.halo, self._slices)

    def _core(self, number: int) -> int:
        """Return the first slice that a slab is responsible for."""
        return self._slices * number // self.number

    def _start(self, number: int) -> int:
        return min(max(self._core(number) - self.halo, 0), self._slices - self._thickness)

    def _window(self, number: int) -> Window:
        top = self.whole[0].start + self.binning * self._start(number)
        return slice(top, top + self.binning * self._thickness), self.whole[1]


@dataclass(frozen=True)
class SlabStack:
    """The `Planes` of the whole volume, read from the slabs' files."""

    shape: tuple[int, ...]
    pieces: Pieces
    cores: Sequence[int]
    starts: Sequence[int]

    def __getitem__(self, index: tuple[int, int], /) -> Floats:
        channel, z = index
        number = bisect.bisect_right(self.cores, z) - 1
        shelf, file = self.pieces[number]
        return shelf.read_plane(file, (channel, z - self.starts[number]))
