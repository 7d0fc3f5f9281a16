"""Cut a field of view into overlapping regions of one size."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.modalities.common.regions.layout import Pieces
from distrecon.modalities.common.regions.mosaic import Mosaic
from distrecon.operators.protocols import Window

_LEAST_OVERLAP = 32  # pixels; priors and the blending need some, however thin the sample


class Regions(NamedTuple):
    """A `Layout` that is a grid of regions over part of the frames."""

    whole: Window
    counts: tuple[int, int] = (1, 1)
    overlap: int = 0
    """The least that neighbours share, in pixels."""

    @staticmethod
    def over(whole: Window, reach: int) -> "Regions":
        """Return one region, whose parts would overlap enough for a model with this reach."""
        return Regions(whole, (1, 1), max(2 * reach, _LEAST_OVERLAP))

    def cut(self, counts: tuple[int, int]) -> "Regions":
        for name, side, count in zip(("rows", "columns"), self.size, counts, strict=True):
            if count > max(side - self.overlap, 1):
                raise InputError(
                    f"{side} {name} are too few for {count} regions that overlap by "
                    f"{self.overlap}. Ask for fewer --regions."
                )
        return self._replace(counts=counts)

    def choices(self) -> Iterator["Regions"]:
        """Yield every grid whose regions are at most half overlap along each side."""
        most = (max(side // self.overlap - 1, 1) for side in self.size)
        for rows, columns in itertools.product(*(range(1, count + 1) for count in most)):
            yield self._replace(counts=(rows, columns))

    def __str__(self) -> str:
        return "x".join(map(str, self.counts))

    @property
    def number(self) -> int:
        return math.prod(self.counts)

    @property
    def size(self) -> tuple[int, int]:
        """The rows and columns of the whole."""
        rows, columns = (side.stop - side.start for side in self.whole)
        return rows, columns

    @property
    def first(self) -> Window:
        """The region in the first corner."""
        rows, columns = (
            slice(side.start, side.start + math.ceil((size + (count - 1) * self.overlap) / count))
            for side, size, count in zip(self.whole, self.size, self.counts, strict=True)
        )
        return rows, columns

    def spans(self, axis: int) -> list[slice]:
        """Return the regions' ranges of rows (axis 0) or of columns."""
        first, count = self.first[axis], self.counts[axis]
        travel = self.whole[axis].stop - first.stop
        shifts = (travel * i // max(count - 1, 1) for i in range(count))
        return [slice(first.start + shift, first.stop + shift) for shift in shifts]

    def windows(self) -> list[Window]:
        """Return all regions, row by row."""
        return list(itertools.product(self.spans(0), self.spans(1)))

    def shape(self, region_shape: Sequence[int]) -> tuple[int, ...]:
        return *region_shape[:2], *self.size

    def join(self, pieces: Pieces) -> Mosaic:
        spans = [
            [slice(span.start - side.start, span.stop - side.start) for span in self.spans(axis)]
            for axis, side in enumerate(self.whole)
        ]
        return Mosaic(spans, self.overlap, pieces)
