"""How an array is shared out among workers, along one of its axes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

SLICES, ROWS = -3, -2
"""The axes z and y of a volume. They count from the end, so `ROWS` also suits frames."""


@dataclass(frozen=True)
class Sharding:
    """The range along one axis that each worker holds. Ranges may be empty."""

    axis: int
    """The axis, counted from the end."""
    size: int
    spans: tuple[range, ...]

    @staticmethod
    def even(axis: int, size: int, workers: int) -> "Sharding":
        """Return the sharding into ranges whose lengths differ by one at most."""
        edges = (size * rank // workers for rank in range(workers + 1))
        return Sharding(axis, size, tuple(itertools.starmap(range, itertools.pairwise(edges))))

    @staticmethod
    def on_one(axis: int, size: int, workers: int, holder: int = 0) -> "Sharding":
        """Return the sharding in which one worker holds everything."""
        return Sharding(axis, size, tuple(range(size * (r == holder)) for r in range(workers)))

    @property
    def shares(self) -> list[float]:
        """The share of the array that each worker holds."""
        return [len(span) / self.size for span in self.spans]

    @property
    def largest_share(self) -> float:
        """The share of the array that the fullest worker holds."""
        return max(self.shares)

    def shape(self, whole: Sequence[int], rank: int) -> tuple[int, ...]:
        """Return the shape of a worker's shard of an array with the shape `whole`."""
        shape = list(whole)
        shape[self.axis] = len(self.spans[rank])
        return tuple(shape)

    def within(self, part: slice) -> "Sharding":
        """Return the sharding of this part of the axis, counted from the part's own start."""
        kept = range(self.size)[part]
        spans = (shifted(overlap(kept, span), -kept.start) for span in self.spans)
        return Sharding(self.axis, len(kept), tuple(spans))

    def with_halo(self, before: int, after: int) -> "Sharding":
        """Return the sharding in which each worker also holds so many of its neighbours' rows."""
        spans = (
            range(max(span.start - before, 0), min(span.stop + after, self.size)) if span else span
            for span in self.spans
        )
        return replace(self, spans=tuple(spans))


class Shardings(NamedTuple):
    """How a model shares out each kind of array."""

    volume: Sharding
    frames: Sharding
    """The rows of the frames as they are read: cropped and binned, and without margins."""
    padded_frames: Sharding
    """The rows of the frames that an operator predicts, with their margins."""
    kept_volume: Sharding
    """A volume that a block keeps between iterations."""

    def of_block_array(self, shape: Sequence[int]) -> Sharding:
        """Return the sharding of an array that a block keeps, given its whole shape."""
        if len(shape) > 3:
            return self.kept_volume
        return self.frames if shape[ROWS] == self.frames.size else self.padded_frames


def overlap(first: range, second: range) -> range:
    """Return what two ranges share. If that is nothing, it still lies within the first."""
    start, stop = (min(max(end, first.start), first.stop) for end in (second.start, second.stop))
    return range(start, stop)


def shifted(span: range, offset: int) -> range:
    """Return the range moved by `offset`."""
    return range(span.start + offset, span.stop + offset)


def as_slice(span: range) -> slice:
    """Return the slice that selects a range."""
    return slice(span.start, span.stop)


def narrowed(values: Tensor, axis: int, span: range, held: range = range(0)) -> Tensor:
    """Return a view of `span` along an axis, on which the values begin where `held` does."""
    return values.narrow(axis, span.start - held.start if span else 0, len(span))
