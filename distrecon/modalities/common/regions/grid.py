"""Cut a field of view into overlapping regions of one size."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from distrecon.errors import InputError
from distrecon.io.volume import Planes
from distrecon.modalities.common.regions.layout import Layout, Pieces
from distrecon.modalities.common.regions.mosaic import Mosaic
from distrecon.operators.protocols import Window

_LEAST_OVERLAP = 32  # pixels; priors and the blending need some, however thin the sample
_EVERY_COUNT_UP_TO = 32
_LEAST_TRIAL_SIDE, _USUAL_TRIAL_SIDE = 96, 256  # pixels
_SMALLEST_TRIAL_SIDE = 32  # if the memory is short


@dataclass(frozen=True)
class RegionGrid(Layout):
    """The layout of overlapping regions side by side, numbered row by row."""

    overlap: int = 0
    """The fewest pixels that neighbouring regions share."""
    upsample: int = 1
    """The voxels along each side of a pixel."""
    is_levelled: bool = False
    """Whether each region has its medium at zero already."""

    @staticmethod
    def over(whole: Window, reach: int) -> "RegionGrid":
        """Return the uncut layout, with the overlap that a model of this `reach` needs once cut."""
        return RegionGrid(whole, overlap=max(2 * reach, _LEAST_OVERLAP))

    def window(self, number: int) -> Window:
        row, column = divmod(number, self.counts[1])
        return self.spans(0)[row], self.spans(1)[column]

    def cut(self, counts: tuple[int, int]) -> Self:
        for name, side, count in zip(("rows", "columns"), self.size, counts, strict=True):
            if count > max(side - self.overlap, 1):
                raise InputError(
                    f"{side} {name} are too few for {count} regions that overlap by "
                    f"{self.overlap}. Ask for fewer --regions."
                )
        return replace(self, counts=counts)

    def choices(self) -> Iterator[Self]:
        """Yield the grids whose regions are at most half overlap along each side."""
        most = (max(side // self.overlap - 1, 1) for side in self.size)
        for rows, columns in itertools.product(*map(_counts_up_to, most)):
            yield replace(self, counts=(rows, columns))

    def trial_sizes(self) -> list[tuple[int, int]]:
        rows, columns = self.size
        half = math.ceil(math.sqrt(rows * columns) / 2)
        side = min(max(half, _LEAST_TRIAL_SIDE), max(_USUAL_TRIAL_SIDE, 2 * self.overlap))
        sides = side, side // 2, max(side // 4, _SMALLEST_TRIAL_SIDE)
        return [(min(rows, side), min(columns, side)) for side in sides]

    def spans(self, axis: int) -> list[slice]:
        """Return the regions' ranges of rows (axis 0) or of columns."""
        first, size, count = self.whole[axis].start, self.size[axis], self.counts[axis]
        length = math.ceil((size + (count - 1) * self.overlap) / count)
        starts = (first + (size - length) * i // max(count - 1, 1) for i in range(count))
        return [slice(start, start + length) for start in starts]

    def shape(self, region_shape: Sequence[int]) -> tuple[int, ...]:
        return *region_shape[:2], *(self.upsample * side for side in self.size)

    def join(self, pieces: Pieces) -> Planes:
        if len(pieces) == 1:
            return super().join(pieces)
        n = self.upsample
        spans = [
            [
                slice(n * (each.start - side.start), n * (each.stop - side.start))
                for each in self.spans(axis)
            ]
            for axis, side in enumerate(self.whole)
        ]
        return Mosaic(spans, n * self.overlap, pieces, self.is_levelled)


def _counts_up_to(most: int) -> Iterator[int]:
    """Yield numbers of regions along a side. Large ones grow by a tenth, for a short search."""
    count = 1
    while count < most:
        yield count
        count += 1 if count < _EVERY_COUNT_UP_TO else count // 10
    yield most
