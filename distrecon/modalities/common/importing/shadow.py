"""Where on the detector the sample's shadow lies."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distrecon.modalities.common.importing.frame_statistics import deviation
from distrecon.numerics.arrays import Floats

_BANDS = 16
_SMOOTHING = 5  # columns
_FAINTEST = 0.01  # of the strongest shadow
_DEVIATIONS = 5.0


def in_bands(frame: Floats) -> Floats:
    """Average a frame's rows in a few bands, and return (band, column)."""
    return np.stack([band.mean(0) for band in np.array_split(frame, min(_BANDS, len(frame)))])


def find_shadow(sectors: Sequence[Floats]) -> tuple[int, int] | None:
    """Return the first and last column that is not air in the mean of some sector, if any is."""
    bands = np.concatenate([in_bands(sector) for sector in sectors])
    noise = deviation(np.diff(bands, 2) / np.sqrt(6))
    # Narrow stripes are no shadow.
    smooth = abs(scipy.ndimage.median_filter(bands, (1, _SMOOTHING), mode="mirror")).max(0)
    covered = np.flatnonzero(smooth > max(_FAINTEST * smooth.max(), _DEVIATIONS * noise, 1e-6))
    if not len(covered):
        return None
    return max(int(covered[0]) - 2, 0), min(int(covered[-1]) + 2, len(smooth) - 1)
