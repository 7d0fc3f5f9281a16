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
_LEAST_SECTORS = 3
_ROWS_AT_ONCE = 64


def find_stripes(sectors: Sequence[Floats], centre: float) -> Floats:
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
        stripes[rows] = _of_rows(np.stack([sector[rows] for sector in sectors]), centre, peak)
    return stripes


def _of_rows(sectors: Floats, centre: float, peak: float) -> Floats:
    # On a slope a running median returns its input, stripes and all, so the slope goes first.
    steps = np.diff(sectors, prepend=sectors[..., :1])
    level = np.cumsum(steps - _median(steps, "reflect"), axis=-1)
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

    places = np.rint(2 * centre - np.arange(stripes.shape[1])).astype(int)
    mirrored = scipy.ndimage.maximum_filter1d(sizes, 3).take(places, 1, mode="clip")
    mirrored[:, (places < 0) | (places >= len(places))] = 0
    alone = ~lingers & (mirrored <= np.maximum(_SIGNIFICANT * usual, sizes / 10))
    broken = alone & (sizes > np.maximum(_BROKEN_SHARE * peak, _BROKEN_DEVIATIONS * usual))
    stripes[~(steady & alone)] = 0
    stripes[broken | _stuck(sectors, peak)] = np.nan
    return stripes


def _stuck(sectors: Floats, peak: float) -> NDArray[np.bool_]:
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
