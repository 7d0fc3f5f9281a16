"""The stripes that were found, and how they are taken out of a view."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.boxes import Box
from distrecon.numerics.arrays import Floats

_WIDENING = 0.25  # of the range of the levels in successive sectors


@dataclass(frozen=True)
class ChangingPixels:
    """The pixels of the stripes that change.

    A stripe's strength in a view is read from the steps at its two edges, but is held within what
    the sectors around that angle allow. So a pixel keeps its own detail wherever its stripe is
    known, and follows the columns beside it only where the stripe changes.
    """

    rows: NDArray[np.intp]
    """The row of each pixel, in rising order."""
    columns: NDArray[np.intp]
    probes: NDArray[np.intp]
    """The columns that tell each pixel's offset, as (4, pixel)."""
    weights: Floats
    """The factors of those columns."""
    bounds: Floats
    """The least and the most offset, as (sector, 2, pixel)."""
    scales: Floats
    """The factor that makes each pixel's response as steep as that of the others."""
    sector_of: NDArray[np.intp]
    """The sector of each view."""

    @classmethod
    def of(cls, stripes: Sequence[Box], means: Floats, angles: Angles, middles: Angles) -> Self:
        """Gather stripes that are in the order of their rows.

        `means` is the mean view without steady stripes, and `middles` are the sectors' angles.
        """
        parts = [_pixels(stripe, means) for stripe in stripes]
        rows, columns, probes, *floats = (
            np.concatenate(each, -1) for each in zip(*parts, strict=True)
        )
        weights, bounds, scales = (each.astype(np.float32) for each in floats)
        sector_of = np.searchsorted((middles[1:] + middles[:-1]) / 2, angles)
        return cls(rows, columns, probes, weights, bounds, scales, sector_of)

    def remove(self, index: int, values: Floats, rows: range) -> None:
        """Correct these rows of a view in place, once its steady stripes are gone."""
        own = slice(*self.rows.searchsorted((rows.start, rows.stop)))
        at = self.rows[own] - rows.start
        seen = (values[at, self.probes[:, own]] * self.weights[:, own]).sum(0)
        least, most = self.bounds[self.sector_of[index], :, own]
        seen = np.where(np.isnan(seen), (least + most) / 2, seen)
        pixels = at, self.columns[own]
        values[pixels] = values[pixels] * self.scales[own] - np.minimum(
            np.maximum(seen, least), most
        )


def _pixels(stripe: Box, means: Floats) -> tuple[NDArray[Any], ...]:
    """Return the fields of `ChangingPixels` for one stripe."""
    start, stop, shape = stripe.start, stripe.columns.stop, stripe.shape
    columns = np.arange(start, stop)
    inner = columns[shape == 1]
    probes = np.array([start - 1, inner[0], inner[-1], stop])[:, None].repeat(len(shape), 1)
    weights = np.outer([-0.5, 0.5, 0.5, -0.5], shape)
    history = stripe.history
    scales = 1 / (1 + history.gain * shape)
    levels = np.pad((history.levels - history.levels.mean()) * (not history.gain), 1, "edge")
    near = np.stack([levels[:-2], levels[1:-1], levels[2:]])
    margin = _WIDENING * np.ptp(near, axis=0) * (not history.is_known.any())
    ends = np.where(history.is_known, near[1], [near.min(0) - margin, near.max(0) + margin])
    bounds = ends.T[..., None] * shape + (scales - 1) * means[stripe.row, columns]
    return np.full(len(shape), stripe.row), columns, probes, weights, bounds, scales


class Drift(NamedTuple):
    """Offsets that grow evenly in the course of the scan."""

    rates: Floats
    """What each pixel gains in a unit of `times`."""
    times: Floats
    """How far each view is from the middle of the scan."""


@dataclass(frozen=True)
class Stripes:
    """What the detector adds to the attenuations."""

    offsets: Floats
    """What each pixel adds in all views, or NaN if it cannot be mended."""
    changing: ChangingPixels | None = None
    drift: Drift | None = None

    def remove(self, index: int, values: Floats, rows: slice) -> None:
        """Correct these rows of a view in place. A pixel that cannot be mended becomes NaN."""
        values -= self.offsets[rows]
        if self.drift is not None:
            values -= self.drift.times[index] * self.drift.rates[rows]
        if self.changing is not None:
            self.changing.remove(index, values, range(len(self.offsets))[rows])
