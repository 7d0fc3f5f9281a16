"""Find the pixels that tell nothing of the sample: those that are stuck, and those that flicker."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.ct.importing.rings.profiles import (
    Mask,
    Search,
    in_bands_of_rows,
    largest_opposite,
    running_max,
    running_median,
    steps_of,
    widest_stripe,
)
from distrecon.modalities.ct.importing.views import Views
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_REACH = 10  # pixels
_STILL, _LEAST_CHANGE = 0.25, 0.001  # of the change around a pixel; of the largest attenuation
_FLICKER, _FLICKER_IF_STRONG, _DEVIATIONS = 1.4, 1.25, 5.0
_LEAST_FLICKER = 2e-3  # of the largest attenuation
_WIDEST_FLICKER = 6  # pixels
_PROBED_VIEWS = 8
_BRIGHT = 0.05  # of the largest attenuation
_CAUTION = 25.0  # single views must change by so much more than sectors


def stuck_pixels(sectors: Floats, search: Search) -> Mask:
    """Return which pixels stay the same all through the scan, while those beside them change."""
    changes = sectors - sectors.mean(0)
    size, width = changes.std(0), sectors.shape[2]
    around = scipy.ndimage.grey_closing(size, (1, min(widest_stripe(width), 3 * _REACH)))
    is_still = (size < _STILL * around) & (around > _LEAST_CHANGE * search.peak)
    labels, _ = scipy.ndimage.label(is_still, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    for rows, columns in scipy.ndimage.find_objects(labels):
        # The sample's own change fades gradually, as it does toward the axis.
        row, beside = rows.start, [max(columns.start - 1, 0), min(columns.stop, width - 1)]
        left, right = changes[:, row, beside].T
        is_abrupt = size[row, columns].max() < _STILL * size[row, beside].min()
        is_abrupt &= size[row, beside].min() > 0.5 * around[row, columns].max()
        is_still[row, columns] = is_abrupt and left @ right > 0
    return np.asarray(is_still)


def stuck_bright_pixels(views: Views, indices: Sequence[int], search: Search) -> Mask:
    """Return which pixels are stuck, and far brighter than their row, in a few of these views.

    The sectors cannot show them, since they pass for zingers in some views and not in others.
    """
    some: list[NDArray[Any]] = []
    for index in indices[:: math.ceil(len(indices) / _PROBED_VIEWS)]:
        bridge_gaps(values := views.correction.attenuation(index, views.frames.frame(index)))
        some.append((values / search.peak).astype(np.float16))
    is_faulty = np.zeros(views.frames.frame_shape, bool)
    for rows, band in in_bands_of_rows(some):
        shares = band.astype(np.float32)
        mean = shares.mean(0)
        if (is_bright := running_median(mean, _WIDEST_FLICKER) - mean > _BRIGHT).any():
            is_faulty[rows] = is_bright & stuck_pixels(shares, search._replace(peak=_CAUTION))
    return is_faulty


def flickering_pixels(flicker: Floats, comparisons: int, mean: Floats, search: Search) -> Mask:
    """Return which pixels change from view to view far more than those around them do.

    `flicker` and `comparisons` are those of `Changes`, and `mean` is the mean view.
    """
    usual = running_median(flicker, _REACH)
    ratio = _FLICKER_IF_STRONG if search.is_strong else _FLICKER
    excess = flicker - usual
    is_high = excess > usual * max(ratio - 1, _DEVIATIONS / max(comparisons, 1) ** 0.5)
    is_high &= excess > _LEAST_FLICKER * search.peak
    if not is_high.any():
        return is_high
    # The wall of a tube flickers too if it moves, but on both sides, and by less than its slope.
    is_alone = largest_opposite(excess, search.centre + 0.5, 2) < 0.4 * excess
    is_high &= is_alone | (excess > running_max(abs(steps_of(mean)), 2))
    is_faulty = np.zeros_like(is_high)
    for row in np.flatnonzero(is_high.any(1)):
        edges = np.flatnonzero(is_high[row])
        for run in np.split(edges, np.flatnonzero(np.diff(edges) > _WIDEST_FLICKER) + 1):
            beside = excess[row].take([run[0] - 1, run[-1] + 1], mode="clip")
            if beside.max() < 0.6 * excess[row, run].max():
                is_faulty[row, run[0] : run[-1]] = True
    return is_faulty
