"""Where the sample's shadow lies, and how much light and noise there is in it."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distrecon.modalities.common.importing.frame_statistics import NOISE_QUANTILE, NORMAL_QUANTILE
from distrecon.numerics.arrays import Floats

_BANDS = 16
_SMOOTHING = 5  # columns
_FAINTEST = 0.01  # of the strongest shadow
_DEVIATIONS = 5.0
_NOISE_ROWS = 32
_SHARED_LIGHT = 2.0


def in_bands(frame: Floats) -> Floats:
    """Average a frame's rows in a few bands, and return (band, column)."""
    return np.stack([band.mean(0) for band in np.array_split(frame, min(_BANDS, len(frame)))])


def find_shadow(sectors: Sequence[Floats]) -> tuple[int, int] | None:
    """Return the first and last column that is not air in the mean of some sector, if any is."""
    bands = np.concatenate([in_bands(sector) for sector in sectors])
    noise = _deviation(np.diff(bands, 2) / np.sqrt(6))
    # Narrow stripes are no shadow.
    smooth = abs(scipy.ndimage.median_filter(bands, (1, _SMOOTHING), mode="mirror")).max(0)
    covered = np.flatnonzero(smooth > max(_FAINTEST * smooth.max(), _DEVIATIONS * noise, 1e-6))
    if not len(covered):
        return None
    return max(int(covered[0]) - 2, 0), min(int(covered[-1]) + 2, len(smooth) - 1)


def typical_counts(attenuation: Floats, beam: Floats) -> float:
    """Return the geometric mean of the counts, over the pixels in proportion to their shadow."""
    known = beam > 0
    if not known.any():
        return 1.0
    shade = attenuation[known].clip(0) + 1e-6
    return float(np.exp(np.average(np.log(beam[known]) - attenuation[known], weights=shade)))


def frame_noise(values: Floats, beam: Floats | None, level: float) -> float:
    """Return the standard deviation of the noise in a pixel that has `level` counts.

    Neighbours share some of their light, so second differences are taken over every other column.
    Where the sample is fine enough to show in those, closer ones of a higher order set a limit.
    """
    tops = np.unique(np.linspace(0, max(len(values) - 2, 0), _NOISE_ROWS).astype(int))
    rows = values[tops]
    if len(values) > 1 and np.nan_to_num(change := rows - values[tops + 1]).any():
        rows = change / np.sqrt(2)  # the next row shows nearly the same sample
    scale: Floats | float = 1.0
    if beam is not None:
        with np.errstate(all="ignore"):
            scale = np.sqrt(beam[tops] / level * np.exp(-values[tops]))[:, 2:-2]
    wide = (rows[:, :-4] - 2 * rows[:, 2:-2] + rows[:, 4:]) / np.sqrt(6)
    close = np.diff(rows, 4) / np.sqrt(70)
    return min(_deviation(scale * wide), _SHARED_LIGHT * _deviation(scale * close))


def _deviation(noise: Floats) -> float:
    sizes = abs(noise[np.isfinite(noise)])
    return float(np.quantile(sizes, NOISE_QUANTILE)) / NORMAL_QUANTILE if len(sizes) else 0.0
