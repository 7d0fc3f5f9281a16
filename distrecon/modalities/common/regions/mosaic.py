"""Join the regions' volumes into one, a slice at a time."""

import itertools
from collections.abc import Sequence

import numpy as np

from distrecon.modalities.common.regions.layout import Pieces
from distrecon.numerics.arrays import Floats

_RIM = 0.25  # of the overlap: what lies this near a region's edge is hardly used


class Mosaic:
    """The `Planes` of the whole volume, read from the regions' files.

    Frames say nothing of a slice's mean, so each region has a level of its own. The levels are
    matched where regions overlap, the regions are blended, and the slice's median is set to zero.
    Regions that are levelled already are only blended.
    """

    def __init__(
        self,
        spans: Sequence[Sequence[slice]],
        overlap: int,
        pieces: Pieces,
        is_levelled: bool = False,
    ) -> None:
        """Take the regions' ranges of rows and of columns, their overlap in pixels and files."""
        self._pieces, self._is_levelled = pieces, is_levelled
        self._counts = [len(each) for each in spans]
        self.shape = (*pieces[0][1].shape[:2], *(each[-1].stop for each in spans))
        self._windows = list(itertools.product(*spans))
        self._weights = list(itertools.product(*(_feathers(each, overlap) for each in spans)))

    def __getitem__(self, index: tuple[int, int], /) -> Floats:
        parts = [store.read_plane(file, index) for store, file in self._pieces]
        plane = np.zeros(self.shape[2:], np.float32)
        levels = [0.0] * len(parts) if self._is_levelled else self._levels(parts)
        for part, level, window, weights in zip(
            parts, levels, self._windows, self._weights, strict=True
        ):
            plane[window] += (part - level) * np.outer(*weights)
        return plane if self._is_levelled else plane - np.median(plane)

    def _levels(self, parts: Sequence[Floats]) -> list[float]:
        """Return the levels whose differences best match those between neighbours."""
        laplacian, right = np.zeros((len(parts), len(parts))), np.zeros(len(parts))
        numbers = np.arange(len(parts)).reshape(self._counts)
        for axis, grid in enumerate((numbers, numbers.T)):
            for pair in zip(grid[:-1].ravel().tolist(), grid[1:].ravel().tolist(), strict=True):
                step = self._step(parts, *pair, axis)
                laplacian[np.ix_(pair, pair)] += [[1, -1], [-1, 1]]
                right[list(pair)] += -step, step
        # The added 1 fixes the sum of the levels, which their differences leave open.
        return list(np.linalg.solve(laplacian + 1, right).astype(np.float32))

    def _step(self, parts: Sequence[Floats], before: int, after: int, axis: int) -> float:
        """Return how far a region lies above the one before it, where the two are blended."""
        shared = self._windows[before][axis].stop - self._windows[after][axis].start
        first, second = (parts[number].swapaxes(0, axis) for number in (before, after))
        weights = self._weights[before][axis][-shared:] * self._weights[after][axis][:shared]
        return float(np.average((second[:shared] - first[-shared:]).mean(1), weights=weights))


def _feathers(spans: Sequence[slice], overlap: int) -> list[Floats]:
    """Return a weight for each pixel of each span. At every pixel they add up to 1."""
    total, weights = np.zeros(spans[-1].stop), []
    for span in spans:
        place = np.arange(span.start, span.stop) + 0.5
        depth = np.minimum(
            place - span.start if span.start else np.inf,
            span.stop - place if span.stop < len(total) else np.full(len(place), np.inf),
        )
        ramp = np.clip((depth / max(overlap, 1) - _RIM) / (1 - 2 * _RIM), 1e-3, 1)
        weights.append(np.sin(np.pi / 2 * ramp) ** 2)
        total[span] += weights[-1]
    return [(w / total[span]).astype(np.float32) for w, span in zip(weights, spans, strict=True)]
