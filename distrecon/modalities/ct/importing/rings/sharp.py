"""Find the stripes, narrow or wide, that have sharp edges and last for the whole scan."""

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.ct.importing.rings.edges import Stripe, pair_edges
from distrecon.modalities.ct.importing.rings.profiles import (
    Search,
    largest_opposite,
    middle,
    running_max,
    running_median,
    sharp_steps,
    steady_part,
    widest_stripe,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 1e-3  # of the largest attenuation
_STEP, _CLEAR, _CLEAR_IF_STRONG = 2.5, 5.0, 4.0  # deviations
_USUAL_REACH = 25  # pixels
_PARTS, _IN_EACH_PART = 4, 0.4  # of the scan; of the stripe's height
_MIRRORED = 0.4  # of a step
_PLAIN, _CLEAN = 0.2, 0.5  # of a stripe's height
_AROUND, _WIRE, _LINGERING = 3, 2, 4  # pixels


def sharp_offsets(sectors: Floats, search: Search, *, only_wide: bool = False) -> Floats:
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
    is_lasting = (parts * np.sign(steady)).min(0) > _IN_EACH_PART * abs(steady)
    is_lone = is_clear & is_lasting & (opposite < _MIRRORED * abs(steady)) & search.is_strong
    undone = np.where(steady > 0, *(running_max(s * steady, _AROUND) for s in (-1, 1)))
    is_lone &= undone < _MIRRORED * abs(steady)
    for row in np.flatnonzero(is_clear.any(1)):
        for stripe in pair_edges(steady[row], noise[row], is_step[row], is_clear[row]):
            own, heights = stripe
            if only_wide and np.diff(own).max() <= _AROUND + 1:
                continue
            is_steady = (parts[:, row, own] @ heights).min() > _IN_EACH_PART * (heights @ heights)
            if is_steady and not _may_be_sample(
                stripe, steady[row], noise[row], opposite[row], search
            ):
                offsets[row, stripe.span] += stripe.offsets()
                is_lone[row, own] = False
    if is_lone.any() and not only_wide:  # a step that none undoes is spread over many columns
        levels = np.cumsum(steady * is_lone, axis=1)
        width = widest_stripe(levels.shape[1]) | 1
        offsets += levels - scipy.ndimage.uniform_filter1d(levels, width, mode="nearest")
    return offsets


def _may_be_sample(
    stripe: Stripe, steps: Floats, noise: Floats, opposite: Floats, search: Search
) -> bool:
    """Return whether a stripe could be the shadow of something that lies on or around the axis."""
    own, heights = stripe
    ends = own[[heights.argmax(), heights.argmin()]]
    distance = abs(own - 0.5 - search.centre).max()
    if distance < _WIRE and not search.is_strong:
        return True
    if _is_plain(ends, steps, noise):
        return False
    # Over a short arc, a grain near the axis keeps to its columns.
    if distance * (1 - math.cos(math.radians(min(search.span_deg, 180) / 2))) < _LINGERING:
        return True
    shares = opposite[ends] / abs(steps[ends])
    is_alone = shares < _MIRRORED
    if ends.max() - ends.min() <= _AROUND:
        return not is_alone.any()
    # One edge of a wide stripe may lie opposite something by chance, but is no wall if it is clean.
    is_clean = [_rest(steps, end[None]) < _CLEAN * abs(steps[end]) for end in ends]
    return not (is_alone.any() and (is_alone | is_clean).all())


def _is_plain(ends: NDArray[np.intp], steps: Floats, noise: Floats) -> bool:
    """Return whether two steps are surely a plain box, which no round thing casts as its shadow."""
    unclosed = abs(steps[ends].sum()) + noise[ends].max()
    return bool(max(unclosed, _rest(steps, ends)) < _PLAIN * abs(steps[ends]).max())


def _rest(steps: Floats, columns: NDArray[np.intp]) -> float:
    """Return the largest of the other steps around those at these columns."""
    around = np.setdiff1d(columns[:, None] + np.arange(-_AROUND, _AROUND + 1), columns)
    return float(abs(steps[around[(around >= 0) & (around < len(steps))]]).max(initial=0))
