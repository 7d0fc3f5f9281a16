"""Filters along the detector's rows, and statistics across the sectors of a scan."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats

Mask = NDArray[np.bool_]

LEAST_COLUMNS = 32
MEDIAN_SQUARE = 0.455  # of a standard normal variable
_NARROW = 6  # pixels
_BAND_PIXELS = 2**13  # so few stay in the processor's cache
_CENTRE_ERROR, _CENTRE_ERROR_SHARE = 2, 0.002  # in pixels, and of the width
_WIDEST_SHARE, _LEAST_WIDEST = 1 / 4, 12  # of the width, and in pixels


class Search(NamedTuple):
    """What all the searches for stripes need to know."""

    centre: float
    span_deg: float
    peak: float
    """The largest attenuation."""
    is_strong: bool
    """Whether a feature that may be a stripe or a part of the sample counts as a stripe."""


def in_bands_of_rows(frames: Sequence[Floats]) -> Iterator[tuple[slice, Floats]]:
    """Yield a few rows at a time, with a copy of them as (frame, row, column)."""
    height, width = frames[0].shape
    for top in range(0, height, step := max(_BAND_PIXELS // width, 1)):
        rows = slice(top, top + step)
        yield rows, np.stack([frame[rows] for frame in frames])


def widest_stripe(columns: int) -> int:
    """Return the width in pixels of the widest stripe that is looked for."""
    return max(round(_WIDEST_SHARE * columns), _LEAST_WIDEST)


def mirror_reach(columns: int) -> int:
    """Return how many pixels a mirror image may lie from its place, as the centre is inexact."""
    return _CENTRE_ERROR + round(_CENTRE_ERROR_SHARE * columns)


def mirrored(values: Floats, centre: float) -> Floats:
    """Return what lies opposite each column across the axis, or NaN if that is off the detector."""
    places = np.rint(2 * centre - np.arange(values.shape[-1])).astype(int)
    is_seen = (places >= 0) & (places < len(places))
    return np.where(is_seen, values.take(places, -1, mode="clip"), np.float32(np.nan))


def largest_opposite(values: Floats, centre: float, margin: int = 0) -> Floats:
    """Return the largest value near each column's mirror image, or NaN if that is not seen."""
    return mirrored(running_max(values, mirror_reach(values.shape[-1]) + margin), centre)


def steps_of(values: Floats) -> Floats:
    """Return each pixel's step from the one before it. The first has none."""
    return np.diff(values, prepend=values[..., :1])


def sharp_steps(sectors: Floats) -> Floats:
    """Return each pixel's step from the one before it, without the slope around it."""
    steps = steps_of(sectors)
    return steps - narrow_median(steps, "reflect")


def narrow_median(values: Floats, mode: Literal["reflect", "edge"]) -> Floats:
    """Return a running median that passes over a narrow stripe."""
    return running_median(values, min(_NARROW, values.shape[-1] // LEAST_COLUMNS), mode)


def running_median(
    values: Floats, half: int, mode: Literal["reflect", "edge"] = "reflect"
) -> Floats:
    """Return the running median along the last axis. SciPy's is quick on one long line alone."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], mode)
    medians: Floats = scipy.ndimage.median_filter(padded.ravel(), 2 * half + 1)
    return medians.reshape(padded.shape)[..., half:-half]


def running_mean(values: Floats, half: int) -> Floats:
    """Return the running mean, along the last axis, of values that are not negative."""
    means: Floats = scipy.ndimage.uniform_filter1d(values, 2 * half + 1)
    return np.maximum(means, 0, out=means)  # against rounding


def running_max(values: Floats, half: int) -> Floats:
    """Return the running maximum along the last axis."""
    return np.asarray(scipy.ndimage.maximum_filter1d(values, 2 * half + 1))


def middle(sectors: Floats) -> Floats:
    """Return the median along the first axis, several times as fast as NumPy's."""
    ordered = np.sort(sectors, axis=0)
    return np.asarray((ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2)


def typical(sectors: Floats) -> Floats:
    """Return about the median of powers along the first axis, in a fraction of its time."""
    size = len(sectors) // 3
    first, second, third = sectors[:size], sectors[size : 2 * size], sectors[-size:]
    low, high = np.minimum(first, second), np.maximum(first, second)
    medians = np.maximum(low, np.minimum(high, third, out=high), out=low)
    return np.asarray((medians.sum(0) - medians.max(0) * (size > 1)).clip(0) / max(size - 1, 1))


def sector_weights(differences: Floats, floor: float, half: int = 3) -> Floats:
    """Return the inverse variances of the sectors, from how they differ from what they share.

    A sector counts for less where it differs within `half` pixels, as it does where an edge of the
    sample passes. No sector is taken to be more exact than `floor`.
    """
    scatter = running_mean(np.square(differences), half)
    scatter += np.float32(floor**2) + 0.3 * typical(scatter)
    return np.reciprocal(scatter, out=scatter)


def steady_part(sectors: Floats, floor: float, half: int = 3) -> tuple[Floats, Floats]:
    """Return what all sectors have in common, and the variance of that estimate."""
    weights = sector_weights(sectors - middle(sectors), floor, half)
    total = weights.sum(0)
    return (weights * sectors).sum(0) / total, 1 / total
