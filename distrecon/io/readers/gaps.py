"""The parts of an array that its file does not store."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_CHUNKS = 10**6  # in an array that is next to empty; more are not told apart
_NEXT_TO_EMPTY = 0.001


class Gaps(NamedTuple):
    """A grid of chunks over an array. Those that are absent read as the value `fill`."""

    edges: Sequence[NDArray[np.int_]]
    """For each axis, where the chunks start, and where the last one ends."""
    absent: NDArray[np.bool_]
    fill: Any

    def box(self, chunk: Iterable[Any]) -> tuple[slice, ...]:
        """Return the index of the chunk at this place in the grid."""
        sides = zip(self.edges, chunk, strict=True)
        return tuple(slice(int(edges[i]), int(edges[i + 1])) for edges, i in sides)

    def transposed(self) -> "Gaps":
        """Return the gaps of the array whose axes are reversed."""
        return Gaps(self.edges[::-1], self.absent.T, self.fill)


def count_chunks(shape: Sequence[int], chunks: Sequence[int]) -> tuple[int, ...]:
    """Return how many chunks lie along each axis."""
    return tuple(-(-side // chunk) for side, chunk in zip(shape, chunks, strict=True))


def chunk_gaps(
    shape: Sequence[int], chunks: Sequence[int], stored: Collection[tuple[int, ...]], fill: Any
) -> Gaps | None:
    """Return the gaps between the chunks that are stored at these places in a grid, if any."""
    grid = count_chunks(shape, chunks)
    if math.prod(grid) > max(_MOST_CHUNKS, len(stored) / _NEXT_TO_EMPTY):
        return chunk_gaps(shape, shape, (), fill)
    absent = np.ones(grid, bool)
    for place in stored:
        if len(place) == len(grid) and all(i < n for i, n in zip(place, grid, strict=True)):
            absent[place] = False
    edges = [np.r_[0:side:chunk, side] for side, chunk in zip(shape, chunks, strict=True)]
    return Gaps(edges, absent, fill) if absent.any() else None
