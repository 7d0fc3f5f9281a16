"""Find and remove the stripes whose strength changes with the angle or with the intensity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.edges import Stripe, pair_edges
from distrecon.modalities.ct.importing.rings.profiles import (
    Search,
    largest_opposite,
    middle,
    running_median,
    sharp_steps,
    steps_of,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 5e-4  # of the largest attenuation
_NOISE_REACH = 12  # pixels
_MOST_DEVIATIONS = 4.0  # that one sector counts for
_STEP, _CLEAR, _CLEAR_IF_STRONG = 2.5, 3.6, 3.2  # mean squares, in units of the noise
_LEAST_SECTORS = 3
_AROUND, _MOST_STEPS = 4, 5  # pixels
_QUIET, _QUIET_IF_STRONG, _PLAIN = 0.4, 0.55, 0.25  # of a stripe's steps
_NEAR_THE_AXIS = 4  # pixels
_WIDENING = 0.5  # of the range of the offsets in successive sectors


class Changing(NamedTuple):
    """One stripe that changes."""

    row: int
    columns: slice
    offsets: Floats
    """How far each sector is from the stripe's usual strength, as (sector, column)."""


def find_changing(sectors: Floats, search: Search) -> Iterator[Changing]:
    """Yield the stripes of the sectors (sector, row, column) that change from one to another."""
    steps = sharp_steps(sectors - middle(sectors))
    steps -= middle(steps)
    bends = abs(steps_of(steps_of(sectors - sectors.mean(0))))
    noise = running_median(bends, _NOISE_REACH) + np.float32(_FLOOR * search.peak)
    power = np.minimum(np.square(steps / noise), _MOST_DEVIATIONS**2).mean(0)
    is_clear = power > (_CLEAR_IF_STRONG if search.is_strong else _CLEAR)
    # A grain may linger on a column for a sector or two, where its path turns.
    lasting = np.sort(abs(steps), axis=0)[-_LEAST_SECTORS]
    opposite = largest_opposite(lasting, search.centre + 0.5)
    for row in np.flatnonzero(is_clear.any(1)):
        is_step = (power[row] > _STEP) & (lasting[row] > 0.3 * _beside(lasting[row]))
        if not (is_step & is_clear[row]).any():
            continue
        stripes = list(pair_edges(steps[:, row], noise[:, row], is_step, is_clear[row]))
        others = lasting[row].copy()
        for stripe in stripes:
            others[stripe.columns] = 0
        for stripe in stripes:
            if _stands_alone(stripe, lasting[row], others, opposite[row], search):
                yield Changing(int(row), stripe.span, stripe.offsets())


def _beside(sizes: Floats) -> Floats:
    return np.asarray(np.convolve(sizes, [0.5, 0, 0.5], "same"))


def _stands_alone(
    stripe: Stripe, sizes: Floats, others: Floats, opposite: Floats, search: Search
) -> bool:
    """Return whether nothing moves around a stripe. A grain or a wall passes through there."""
    own = stripe.columns
    if len(own) > _MOST_STEPS or abs(own - 0.5 - search.centre).max() < _NEAR_THE_AXIS:
        return False
    size = np.sort(sizes[own])[-2]
    around = others.take(own[:, None] + np.arange(-_AROUND, _AROUND + 1), mode="clip").max()
    if len(own) == 2 and around < _PLAIN * size:
        return True
    quiet = _QUIET_IF_STRONG if search.is_strong else _QUIET
    return bool(around < quiet * size and not opposite[own].min() > quiet * size)


@dataclass(frozen=True)
class ChangingStripes:
    """Corrects a view by comparing each stripe with the columns beside it.

    The correction stays within what the stripe showed in the sectors around the view's angle. So
    it keeps the pixel's own detail while the stripe is steady, and follows it where it changes.
    """

    rows: NDArray[np.intp]
    """The row of each pixel, in rising order."""
    columns: NDArray[np.intp]
    probes: NDArray[np.intp]
    """For each pixel, the columns that tell its offset, as (4, pixel)."""
    weights: Floats
    """The factors of those columns."""
    bounds: Floats
    """The least and the most offset, as (sector, 2, pixel)."""
    sector_of: NDArray[np.intp]
    """The sector of each view."""

    @classmethod
    def of(cls, stripes: Sequence[Changing], width: int, angles: Angles, middles: Angles) -> Self:
        """Gather stripes that are in the order of their rows. `middles` are the sectors' angles."""
        sizes = [stripe.offsets.shape[1] for stripe in stripes]
        rows, starts, stops = np.repeat(
            [(each.row, each.columns.start, each.columns.stop) for each in stripes], sizes, axis=0
        ).T
        columns = np.concatenate([np.arange(s.columns.start, s.columns.stop) for s in stripes])
        # A narrow stripe is compared with a straight line across it, and a wide one by its edges.
        is_wide = stops - starts > _AROUND
        first, last = np.where(is_wide, starts, columns), np.where(is_wide, stops - 1, columns)
        share = np.where(is_wide, 0.5, (columns - starts + 1) / (stops - starts + 1))
        probes = np.stack([starts - 1, first, last, stops]).clip(0, width - 1)
        weights = np.stack([share - 1, 1 - share, share, -share]).astype(np.float32)
        offsets = np.pad(np.hstack([each.offsets for each in stripes]), [(1, 1), (0, 0)], "edge")
        near = np.stack([offsets[:-2], offsets[1:-1], offsets[2:]])
        margin = _WIDENING * np.ptp(near, axis=0) * ~is_wide
        bounds = np.stack([near.min(0) - margin, near.max(0) + margin], axis=1)
        sector_of = np.searchsorted((middles[1:] + middles[:-1]) / 2, angles)
        return cls(rows, columns, probes, weights, bounds, sector_of)

    def remove(self, index: int, values: Floats, rows: range) -> None:
        """Correct these rows of a view in place, once its steady stripes are gone."""
        own = slice(*self.rows.searchsorted((rows.start, rows.stop)))
        at = self.rows[own] - rows.start
        seen = (values[at, self.probes[:, own]] * self.weights[:, own]).sum(0)
        least, most = self.bounds[self.sector_of[index], :, own]
        seen = np.where(np.isnan(seen), (least + most) / 2, seen)
        values[at, self.columns[own]] -= np.minimum(np.maximum(seen, least), most)
