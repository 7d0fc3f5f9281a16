"""Compare opposite views. The sample cancels between them, and the stripes do not."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.profiles import Mask, in_bands_of_rows
from distrecon.modalities.ct.importing.views import Views
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_MOST_PAIRS, _MOST_GAP_DEG = 12, 3.0
_REFITS, _TINY = 6, 1e-12


def asymmetry(views: Views, usable: Sequence[int], angles: Angles, centre: float) -> Floats:
    """Return each pixel's offset less that of its mirror image, or NaN where that is unknown.

    `usable` are the indices of the views that may be read, in the order of their angles.
    """
    total = np.zeros(views.frames.frame_shape, np.float32)
    if not (weights := _weights(angles[list(usable)])):
        return total + np.float32(np.nan)
    for place, weight in weights:
        index = usable[place]
        bridge_gaps(values := views.on_detector(index, views.frames.frame(index))[0])
        total += np.float32(weight) * values
    for rows, (band,) in in_bands_of_rows([total]):
        total[rows] = _without_shift(band, centre)
    return total


def _without_shift(view: Floats, centre: float) -> Floats:
    """Return a view less its mirror image, without what an error of the centre adds to each row."""
    difference = less_mirror_image(view, centre)
    slopes = np.nan_to_num(np.gradient(2 * view - difference, axis=1))
    slopes = scipy.ndimage.uniform_filter1d(slopes, 3)
    known = left = np.nan_to_num(difference)
    for _ in range(_REFITS):  # least absolute deviations, which pass over the stripes
        weighted = slopes / (abs(left) + 0.1 * abs(left).mean(1, keepdims=True) + _TINY)
        shifts = (weighted * known).sum(1) / ((weighted * slopes).sum(1) + _TINY)
        left = known - shifts[:, None] * slopes
    return np.asarray(difference - (known - left))


def less_mirror_image(values: Floats, centre: float) -> Floats:
    """Return the values less those opposite them, or NaN where those are off the detector."""
    places = 2 * centre - np.arange(width := values.shape[-1])
    below, share = np.floor(places).astype(int), np.float32(2 * centre % 1)
    left, right = (values.take(each, -1, mode="clip") for each in (below, below + 1))
    difference = values - (1 - share) * left - share * right
    return np.where((places >= 0) & (places <= width - 1), difference, np.float32(np.nan))


def bridged_at(uneven: Floats, is_bad: Mask, centre: float) -> Floats:
    """Return an asymmetry with straight lines across the bad pixels and their mirror images."""
    is_spoilt = abs(less_mirror_image(is_bad.astype(np.float32), centre)) > 0
    bridge_gaps(bridged := np.where(is_bad | is_spoilt, np.float32(np.nan), uneven))
    return np.where(np.isnan(uneven), uneven, bridged)


def _weights(angles: Angles) -> list[tuple[int, float]]:
    """Return places among the rising angles, with weights that make the sample's shadow even."""
    gap = angles[0] + 180 - angles[-1]
    if gap > _MOST_GAP_DEG:
        return []
    if gap > 0:  # the two outermost pairs are extrapolated to a gap of zero
        share = gap / max(angles[1] + 180 - angles[-2] - gap, gap)
        return [(0, (1 + share) / 2), (-1, (1 + share) / 2), (1, -share / 2), (-2, -share / 2)]
    count = max(int(np.searchsorted(angles, angles[-1] - 180, "right")), 1)
    firsts = np.unique(np.arange(_MOST_PAIRS) * count // _MOST_PAIRS)
    seconds = abs(angles - 180 - angles[firsts, None]).argmin(1)
    return [(int(place), 0.5 / len(firsts)) for place in (*firsts, *seconds)]
