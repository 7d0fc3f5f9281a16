"""Find the detector's stripes, which would become rings, from its mean over sectors of the scan."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distrecon.cpu.arrays import Floats

_WIDTH = 11  # pixels; a stripe is narrower than half of this
_SIGNIFICANT = 3.0  # standard deviations of the row's stripes
_BROKEN_SHARE, _BROKEN_DEVIATIONS = 0.15, 12.0  # of the largest attenuation; as above
_LEAST_SECTORS = 3
_ROWS_AT_ONCE = 64


def find_stripes(sectors: Sequence[Floats], centre: float) -> Floats:
    """Return what each pixel adds to the attenuation, or NaN if it is too far off to mend.

    A stripe is narrow, and is there in all sectors. So is the wall of a tube around the axis, but
    that has a mirror image on the axis's other side, and is left alone.
    """
    stripes = np.zeros_like(sectors[0])
    if len(sectors) < _LEAST_SECTORS or stripes.shape[1] < 2 * _WIDTH:
        return stripes
    peak = max(float(np.quantile(sector, 0.999)) for sector in sectors)
    for top in range(0, len(stripes), _ROWS_AT_ONCE):
        rows = slice(top, top + _ROWS_AT_ONCE)
        stripes[rows] = _of_rows(np.stack([sector[rows] for sector in sectors]), centre, peak)
    return stripes


def _of_rows(sectors: Floats, centre: float, peak: float) -> Floats:
    # On a slope a running median returns its input, stripes and all, so the slope goes first.
    level = sectors - scipy.ndimage.gaussian_filter1d(_median(sectors), _WIDTH / 4, mode="nearest")
    narrow = level - _median(level)
    stripes: Floats = np.median(narrow, axis=0)
    # The sample's own edges differ from sector to sector. Shrink what the sectors disagree on.
    scatter = np.square(1.5 * np.median(abs(narrow - stripes), axis=0)) * 1.5 / len(sectors)
    usual = 1.5 * np.median(abs(stripes), axis=1, keepdims=True)
    power = np.maximum(stripes**2, usual**2)
    stripes *= np.clip(1 - scatter / (power + np.float32(1e-20)), 0, 1)

    places = np.rint(2 * centre - np.arange(stripes.shape[1])).astype(int)
    nearby = scipy.ndimage.maximum_filter1d(abs(stripes), 3)
    mirrored = np.where(
        places == places.clip(0, len(places) - 1), nearby.take(places, 1, mode="clip"), 0
    )
    of_the_sample = (mirrored > _SIGNIFICANT * usual) & (mirrored > abs(stripes) / 4)
    stripes[of_the_sample] = 0
    stripes[abs(stripes) > np.maximum(_BROKEN_SHARE * peak, _BROKEN_DEVIATIONS * usual)] = np.nan
    return stripes


def _median(values: Floats) -> Floats:
    """Return the running median along the last axis. SciPy's is quick on one long line alone."""
    half = _WIDTH // 2
    padded = np.pad(values, [(0, 0), (0, 0), (half, half)], "reflect")
    return np.asarray(scipy.ndimage.median_filter(padded.ravel(), _WIDTH)).reshape(padded.shape)[
        ..., half:-half
    ]
