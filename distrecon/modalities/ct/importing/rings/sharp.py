"""Find the stripes, narrow or wide, that have sharp edges and last for the whole scan."""

import numpy as np

from distrecon.modalities.ct.importing.rings.edges import Stripe, pair_edges
from distrecon.modalities.ct.importing.rings.profiles import (
    Search,
    largest_opposite,
    middle,
    running_median,
    sharp_steps,
    steady_part,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 1e-3  # of the largest attenuation
_STEP, _CLEAR, _CLEAR_IF_STRONG = 2.5, 5.0, 4.0  # deviations
_USUAL_REACH = 25  # pixels
_PARTS, _IN_EACH_PART = 4, 0.4  # of the scan; of the stripe's height
_MIRRORED = 0.4  # of a step
_PLAIN = 0.2  # of a stripe's height
_AROUND = 3  # pixels


def sharp_offsets(sectors: Floats, search: Search) -> Floats:
    """Return what such stripes add to each pixel of the sectors (sector, row, column)."""
    steps = sharp_steps(sectors)
    steady, variance = steady_part(steps, _FLOOR * search.peak)
    noise = np.maximum(np.sqrt(variance), 1.48 * running_median(abs(steady), _USUAL_REACH))
    is_step = abs(steady) > _STEP * noise
    is_clear = abs(steady) > (_CLEAR_IF_STRONG if search.is_strong else _CLEAR) * noise
    parts = np.stack([middle(part) for part in np.array_split(steps, min(_PARTS, len(steps)))])
    # A step lies half a pixel before its column, and its mirror image has the other sign.
    rises, falls = (largest_opposite(s * steady, search.centre + 0.5) for s in (1, -1))
    opposite = np.where(steady > 0, falls, rises)
    offsets = np.zeros_like(steady)
    for row in np.flatnonzero(is_clear.any(1)):
        for stripe in pair_edges(steady[None, row], noise[None, row], is_step[row], is_clear[row]):
            own, heights = stripe.columns, stripe.steps[0]
            if (parts[:, row, own] @ heights).min() < _IN_EACH_PART * (heights @ heights):
                continue
            ends = [heights.argmax(), heights.argmin()]
            shares = opposite[row, own[ends]] / abs(heights[ends])
            is_alone = (shares < _MIRRORED).any() or (search.is_strong and np.isnan(shares).any())
            is_on_axis = abs((own[0] + own[-1] - 1) / 2 - search.centre) < 1 and len(own) == 2
            may_be_wire = is_on_axis and own[-1] - own[0] <= _AROUND and not search.is_strong
            if is_alone or (_is_plain(stripe, steady[row], noise[row]) and not may_be_wire):
                offsets[row, stripe.span] += stripe.offsets()[0]
    return offsets


def _is_plain(stripe: Stripe, steps: Floats, noise: Floats) -> bool:
    """Return whether a stripe is surely a plain box, which no round thing casts as its shadow."""
    heights = stripe.steps[0]
    ends = stripe.columns[[heights.argmax(), heights.argmin()]]
    around = np.setdiff1d(ends[:, None] + np.arange(-_AROUND, _AROUND + 1), ends)
    rest = abs(steps[around[(around >= 0) & (around < len(steps))]]).max()
    unclosed = abs(steps[ends].sum()) + noise[ends].max()
    return bool(max(unclosed, rest) < _PLAIN * abs(steps[ends]).max())
