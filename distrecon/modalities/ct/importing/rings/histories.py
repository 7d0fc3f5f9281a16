"""Tell how a stripe's strength varies over the scan, from its noisy height in each sector."""

import functools
from typing import NamedTuple

import numpy as np

from distrecon.modalities.ct.importing.rings.profiles import Mask
from distrecon.numerics.arrays import Floats

LEAST_SECTORS = 3
"""A grain may linger on a column for a sector or two, where its path turns."""

_MOST_DEVIATIONS = 5.0  # that one sector counts for
_GAIN_COST, _RUN_COST, _FREE_COST = 8.0, 20.0, 4.0  # in χ²; the last for each sector
_OUTLIER = 16.0  # the most that one sector adds to χ²
_WAVER = 0.05  # of a stripe's height; a change by so much is not worth following
_ZERO = 2.5  # deviations


class History(NamedTuple):
    """A stripe's strength in the course of the scan."""

    levels: Floats
    """What it adds in each sector."""
    is_known: Mask
    """Whether that holds all through the sector."""
    gain: float = 0.0
    """How much the level rises with the attenuation, if that is why it changes."""


def cautious_weights(heights: Floats, variances: Floats) -> Floats:
    """Return the inverse variances, lowered so that no single sector can decide."""
    return np.asarray(1 / np.maximum(variances, np.square(heights / _MOST_DEVIATIONS)))


def evidence(heights: Floats, variances: Floats, beside: Floats) -> tuple[float, int]:
    """Return the χ² that a stripe explains, and for how many sectors it lasts.

    `beside` is the attenuation next to the stripe in each sector.
    """
    weights, runs = cautious_weights(heights, variances), _runs(len(heights))
    steady = (weights @ heights) ** 2 / weights.sum()
    partial = (runs @ (weights * heights)) ** 2 / (runs @ weights)
    whole = float(steady + _regress(heights, weights, beside[None])[1][0])
    if whole >= partial.max():
        return whole, len(heights)
    return float(partial.max()), int(runs[partial.argmax()].sum())


def simplest_history(heights: Floats, variances: Floats, beside: Floats) -> History:
    """Return the account that fits best: steady, linear in `beside`, on for a while, or free."""
    count, weights = len(heights), np.reciprocal(variances)
    everywhere, mean = np.ones(count, bool), weights @ heights / weights.sum()
    curves = np.vstack([_runs(count), beside])
    slopes, explained = _regress(heights, weights, curves)
    line = mean + slopes[-1] * (beside - weights @ beside / weights.sum())
    run = curves[explained[:-1].argmax()]
    is_known, levels = np.convolve(abs(np.diff(run)), [1, 1]) == 0, np.zeros(count, np.float32)
    for part in (run > 0, run == 0):
        own = weights * (part & is_known if (part & is_known).any() else part)
        level = own @ heights / own.sum()
        levels[part] = level * (level**2 * own.sum() > _ZERO**2)
    costs = (
        (0.0, History(np.full(count, mean), everywhere)),
        (_GAIN_COST, History(line, everywhere, float(slopes[-1]))),
        (_RUN_COST, History(levels, is_known)),
        (_FREE_COST * count, History(heights, ~everywhere)),
    )
    variances = variances + np.square(_WAVER * mean)
    totals = [
        cost + np.minimum(np.square(heights - each.levels) / variances, _OUTLIER) @ each.is_known
        for cost, each in costs
    ]
    best = costs[np.argmin(totals)][1]
    if best.levels is levels:  # where it switches, only the sector itself tells its mean
        levels[~is_known] = heights[~is_known].clip(levels.min(), levels.max())
    return best


def _regress(heights: Floats, weights: Floats, curves: Floats) -> tuple[Floats, Floats]:
    """Return the slope of the heights against each curve, and the χ² that it explains."""
    centred = curves - (curves @ weights / weights.sum())[:, None]
    products = centred @ (weights * heights)
    slopes = products / np.maximum(np.square(centred) @ weights, 1e-6)
    return slopes, slopes * products


@functools.cache
def _runs(count: int) -> Floats:
    """Return 1 within, and 0 outside, each run of sectors that a partial stripe may last for."""
    places = np.arange(count)
    ends = [(a, a + size) for size in range(LEAST_SECTORS, count) for a in range(count - size + 1)]
    return np.array([(start <= places) & (places < stop) for start, stop in ends], np.float32)
