"""How much light and noise there is in the sample's shadow."""

from collections.abc import Sequence

import numpy as np

from distrecon.modalities.common.importing.frame_statistics import deviation
from distrecon.numerics.arrays import Floats

_LEAST_COLUMNS = 8
_NOISE_ROWS = 32
_SHARED_LIGHT = 2.0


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
    return min(deviation(scale * wide), _SHARED_LIGHT * deviation(scale * close))


def is_inverted(sectors: Sequence[Floats]) -> bool:
    """Return whether the sample's shadow is clearly negative, against the frames' edges."""
    lines = np.array([sector.mean(0) for sector in sectors])
    if lines.shape[1] < _LEAST_COLUMNS:
        return False
    lines -= np.median(lines[:, [0, -1]], axis=1, keepdims=True).clip(max=0)
    low, high = np.quantile(lines, [0.1, 0.98])
    return bool(-low > 3 * max(high, 3 * deviation(np.diff(lines)), 1e-4))
