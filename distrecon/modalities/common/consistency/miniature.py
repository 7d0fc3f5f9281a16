"""A small copy of a scan, whose size does not grow with the scan's."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.common.rotation import Angles
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_MOST_ROWS, _MOST_COLUMNS = 32, 192
_MOST_VIEWS, _MOST_PIXELS = 128, 2**24  # of a scan that is read whole
_SPREAD_VIEWS = 64  # of any other
_WITHIN = 0.2  # of the deepest shadow
_NORMAL_MEDIAN = 0.6745  # of |noise|
_AIR, _AIR_DEVIATIONS = 0.04, 4.0  # of the deepest shadow, and of the noise


def choose_views(angles: Angles, pixels: int) -> NDArray[np.intp]:
    """Return all views of a small scan, or else some that are evenly spread, with their opposites.

    `pixels` is the size of a frame.
    """
    count = len(angles)
    if count <= _SPREAD_VIEWS or (count <= _MOST_VIEWS and count * pixels <= _MOST_PIXELS):
        return np.arange(count)
    places = np.r_[np.linspace(0, count - 1, _SPREAD_VIEWS).round().astype(int), 1, -2]
    spread = np.argsort(angles, kind="stable")[places]
    return np.union1d(spread, [abs((angles - angles[i]) % 360 - 180).argmin() for i in spread])


def bins_for(rows: int, columns: int) -> tuple[int, int]:
    """Return how many rows and columns of such a frame make a pixel of the miniature."""
    return math.ceil(rows / _MOST_ROWS), math.ceil(columns / _MOST_COLUMNS)


def shrunk(frames: Floats, bins: tuple[int, int]) -> Floats:
    """Return the means of boxes in the last two axes. Bad pixels are first filled in, in place."""
    bridge_gaps(frames)
    (rows, columns), (down, across) = frames.shape[-2:], bins
    whole = frames[..., : rows - rows % down, :]
    lines = whole.reshape(*frames.shape[:-2], -1, down, columns).mean(-2)
    boxes = lines[..., : columns - columns % across].reshape(*lines.shape[:-1], -1, across)
    return np.asarray(boxes.mean(-1), np.float32)


@dataclass(frozen=True)
class Miniature:
    """Some views of a scan, binned. Its own lengths are in its own pixels."""

    values: Floats
    """Line integrals as (view, row, column), in the order of the scan's frames."""
    angles: Angles
    views: NDArray[np.intp]
    """Each view's index among those that it was chosen from."""
    bins: tuple[int, int]
    precision: float
    """How nearly the values are line integrals at best, as a share of their size."""

    @classmethod
    def of(
        cls, read: Callable[[int], Floats], angles: Angles, shape: tuple[int, int], precision: float
    ) -> Self:
        """Shrink the views that `read` returns, one at a time. They have this shape."""
        views, bins = choose_views(angles, math.prod(shape)), bins_for(*shape)
        values = np.stack([shrunk(read(view), bins) for view in views.tolist()])
        return cls(values, angles[views], views, bins, precision)

    def of_views(self, chosen: NDArray[np.bool_]) -> Self:
        """Return the miniature of some of its views."""
        fields = {name: getattr(self, name)[chosen] for name in ("values", "angles", "views")}
        return replace(self, **fields)

    def with_angles(self, angles: Angles) -> Self:
        """Return the miniature with other angles, but with the noise and shadow found so far."""
        other = copy.copy(self)
        object.__setattr__(other, "angles", angles)
        return other

    def in_bands(self, most: int) -> Self:
        """Return the miniature with at most so many rows."""
        down = math.ceil(self.values.shape[1] / most)
        bins = self.bins[0] * down, self.bins[1]
        return replace(self, values=shrunk(self.values, (down, 1)), bins=bins)

    @functools.cached_property
    def varying(self) -> Floats:
        """What is left of the values without their mean over the views."""
        return np.asarray(self.values - self.values.mean(0))

    @functools.cached_property
    def noise(self) -> Floats:
        """White noise like that within the sample's shadow."""
        depths = abs(self.values.mean((0, 1)))[2:-2]
        rough = abs(np.diff(self.varying, 4))[..., depths >= _WITHIN * depths.max()] / np.sqrt(70)
        size = np.median(rough, (0, 2), keepdims=True).astype(np.float32) / _NORMAL_MEDIAN
        return np.asarray(size * np.random.default_rng(0).standard_normal(self.values.shape, "f"))

    @functools.cached_property
    def shadow(self) -> tuple[int, int] | None:
        """The first and last column that the sample covers, if it covers any."""
        lines = self.values.mean(1)
        if len(lines) > _SPREAD_VIEWS:
            lines = np.stack([some.mean(0) for some in np.array_split(self._sorted(lines), 32)])
        noise = float(self.noise.mean(1).std()) * math.sqrt(len(lines) / len(self.values))
        sizes = abs(lines).max(0)
        covered = np.flatnonzero(sizes > _AIR * sizes.max() + _AIR_DEVIATIONS * noise)
        if not len(covered):
            return None
        return max(int(covered[0]) - 1, 0), min(int(covered[-1]) + 1, len(sizes) - 1)

    @property
    def is_in_view(self) -> bool:
        """Whether there is air on both sides of the sample in every view."""
        last = self.values.shape[2] - 1
        return self.shadow is not None and self.shadow[0] > 0 and self.shadow[1] < last

    def _sorted(self, values: Floats) -> Floats:
        return np.asarray(values[np.argsort(self.angles)])
