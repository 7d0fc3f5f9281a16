"""Find the detector's stripes, which would become rings, from its mean over sectors of the scan."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats

_WIDEST, _WIDEST_SHARE = 6, 1 / 32  # of a stripe: in pixels, and of the detector
_SIGNIFICANT = 3.5  # times what is usual in the row
_BROKEN_SHARE, _BROKEN_DEVIATIONS = 0.15, 12.0  # of the largest attenuation; as above
_WAVER = 0.3  # how much of itself a stripe may change by
_NEAR_THE_AXIS = 20  # pixels
_STILL = 0.05
_WINDOW = 7  # pixels
_CERTAIN, _STRIPED, _STRIPED_SHARE = 8.0, 2.5, 0.35  # times the power that chance gives; of a row
# The most that may be left of the curvature's power once a stripe is taken out.
_LEFT, _LEAST_LEFT = 0.4, 0.03
_SLIGHT = 0.015  # of the largest attenuation
_LEAST_SECTORS = 3
_ROWS_AT_ONCE = 64


Mask = NDArray[np.bool_]
RingRule = Literal["auto", "none", "strong", "first-release"]
"""Which stripes are removed. The last rule is that of release 0.1, which its checkpoints keep."""


def find_stripes(sectors: Sequence[Floats], centre: float, rule: RingRule) -> Floats:
    """Return what each pixel adds to the attenuation, or NaN if it is too far off to mend.

    A stripe is narrow, and is there in all sectors. So is the wall of a tube around the axis, but
    that has a mirror image on the axis's other side, and is left alone.
    """
    stripes = np.zeros_like(sectors[0])
    if len(sectors) < _LEAST_SECTORS or stripes.shape[1] * _WIDEST_SHARE < 1:
        return stripes
    peak = max(float(np.quantile(sector, 0.999)) for sector in sectors)
    for top in range(0, len(stripes), _ROWS_AT_ONCE):
        rows = slice(top, top + _ROWS_AT_ONCE)
        some = np.stack([sector[rows] for sector in sectors])
        (found, is_broken), is_stuck = _likely(some, centre, peak), _stuck(some, peak)
        if rule != "first-release":
            found, is_broken = _certain(some, found, is_broken, centre)
            is_stuck &= abs(sharp_steps(some)).max(0) > _STILL * peak
        stripes[rows] = np.where(is_broken | is_stuck, np.nan, found)
    return stripes


def mirrored(values: Floats, centre: float) -> Floats:
    """Return what lies opposite each column across the axis, or NaN if that is off the detector."""
    places = np.rint(2 * centre - np.arange(values.shape[-1])).astype(int)
    is_seen = (places >= 0) & (places < len(places))
    return np.where(is_seen, values.take(places, -1, mode="clip"), np.float32(np.nan))


def sharp_steps(sectors: Floats) -> Floats:
    """Return each pixel's step from the one before it, without the slope around it."""
    steps = np.diff(sectors, prepend=sectors[..., :1])
    return steps - _median(steps, "reflect")


def _certain(
    sectors: Floats, stripes: Floats, is_broken: Mask, centre: float
) -> tuple[Floats, Mask]:
    """Keep the stripes that are too strong for chance, and account for the sectors' curvature.

    A running median also leaves something beside the sample's own edges. That is not what the
    sectors show there, and to subtract it would draw a ring.
    """

    def nearby(values: Floats) -> Floats:
        return np.asarray(scipy.ndimage.uniform_filter1d(values, _WINDOW, mode="nearest"))

    bends, own = (scipy.ndimage.convolve1d(each, [1, -2, 1]) for each in (sectors, stripes))
    steady, size = np.median(bends, axis=0), nearby(own * own)
    chance = np.sort(nearby(np.square(bends - steady)), axis=0)[-2] / len(sectors)
    # Where a row is full of stripes, a weak one is no accident either.
    is_striped = np.mean(size > _STRIPED * chance, axis=1, keepdims=True) > _STRIPED_SHARE
    is_in_all = np.sort(nearby(bends * own), axis=0)[1] > size / 3
    before, left = nearby(steady * steady), nearby(np.square(steady - own))
    opposite = mirrored(before, centre)
    # Without a mirror image to tell by, a stripe must leave nothing of a tube's wall around it.
    around = scipy.ndimage.maximum_filter1d(left, 3 * _WINDOW)
    accounts = np.where(np.isnan(opposite), around < _LEAST_LEFT * before, left < _LEFT * before)
    is_slight = is_striped & (np.maximum(before, size) < (_SLIGHT * sectors.max()) ** 2)
    is_strong = ((size > _CERTAIN * chance) | is_striped) & ~(opposite > _LEFT * before)
    is_kept = is_slight | (is_strong & is_in_all & accounts)
    is_alone = np.where(np.isnan(opposite), accounts, opposite < _LEAST_LEFT * before)
    return stripes * is_kept, is_broken & is_alone


def _likely(sectors: Floats, centre: float, peak: float) -> tuple[Floats, Mask]:
    """Return the narrow stripes, and which of them are too strong to mend."""
    # On a slope a running median returns its input, stripes and all, so the slope goes first.
    level = np.cumsum(sharp_steps(sectors), axis=-1)
    narrow = level - _median(level, "edge")
    stripes: Floats = np.median(narrow, axis=0)
    sizes = abs(stripes)
    usual = 1.5 * np.minimum(sizes, np.quantile(sizes, 0.8, axis=1)[:, None]).mean(1, keepdims=True)
    # The sample's own edges differ from sector to sector by more than noise does.
    # A grain near the axis lingers on a column for most of a half turn, so there nearly all count.
    off = np.sort(abs(narrow - stripes), axis=0)
    scatter = off[len(off) // 2]
    allowed = _SIGNIFICANT * np.median(scatter, axis=1, keepdims=True) + _WAVER * sizes
    near = abs(np.arange(stripes.shape[1]) - centre) < _NEAR_THE_AXIS
    steady, lingers = scatter <= allowed, near & (off[-2] > allowed)

    opposite = np.nan_to_num(mirrored(scipy.ndimage.maximum_filter1d(sizes, 3), centre))
    alone = ~lingers & (opposite <= np.maximum(_SIGNIFICANT * usual, sizes / 10))
    broken = alone & (sizes > np.maximum(_BROKEN_SHARE * peak, _BROKEN_DEVIATIONS * usual))
    stripes[~(steady & alone)] = 0
    return stripes, broken


def _stuck(sectors: Floats, peak: float) -> Mask:
    """Return which pixels stay the same all through the scan, while those around them change."""
    change = np.ptp(sectors, axis=0)
    around = _median(change[None], "reflect")[0]
    return np.asarray((change < _STILL * around) & (around > _STILL * peak))


def _median(values: Floats, mode: Literal["reflect", "edge"]) -> Floats:
    """Return the running median along the last axis. SciPy's is quick on one long line alone."""
    half = min(_WIDEST, int(_WIDEST_SHARE * values.shape[-1]))
    padded = np.pad(values, [(0, 0), (0, 0), (half, half)], mode)
    medians: Floats = scipy.ndimage.median_filter(padded.ravel(), 2 * half + 1)
    return medians.reshape(padded.shape)[..., half:-half]
