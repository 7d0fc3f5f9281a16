"""The ring removal of release 0.1, whose values its checkpoints depend on."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distrecon.modalities.ct.importing.rings.profiles import (
    Mask,
    in_bands_of_rows,
    mirrored,
    narrow_median,
    sharp_steps,
)
from distrecon.numerics.arrays import Floats

_SIGNIFICANT = 3.5  # times what is usual in the row
_BROKEN_SHARE, _BROKEN_DEVIATIONS = 0.15, 12.0  # of the largest attenuation; as above
_WAVER = 0.3  # how much of itself a stripe may change by
_NEAR_THE_AXIS = 20  # pixels
_STILL = 0.05


def first_release_offsets(sectors: Sequence[Floats], centre: float) -> Floats:
    """Return what each pixel adds to the attenuation, or NaN if it is too far off to mend."""
    offsets = np.zeros_like(sectors[0])
    peak = max(float(np.quantile(sector, 0.999)) for sector in sectors)
    for rows, some in in_bands_of_rows(sectors):
        found, is_broken = _likely(some, centre, peak)
        offsets[rows] = np.where(is_broken | _stuck(some, peak), np.nan, found)
    return offsets


def _likely(sectors: Floats, centre: float, peak: float) -> tuple[Floats, Mask]:
    """Return the narrow stripes, and which of them are too strong to mend."""
    # On a slope a running median returns its input, stripes and all, so the slope goes first.
    level = np.cumsum(sharp_steps(sectors), axis=-1)
    narrow = level - narrow_median(level, "edge")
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
    around = narrow_median(change[None], "reflect")[0]
    return np.asarray((change < _STILL * around) & (around > _STILL * peak))
