"""Find the dense field of faint stripes that a detector's small errors of gain draw.

The sectors are split into octaves along the row. In each, a Wiener filter weighs the power of the
stripes against that of the sample, which shows in how much the sectors differ.
"""

import numpy as np
import scipy.ndimage

from distrecon.modalities.ct.importing.rings.profiles import (
    Search,
    largest_opposite,
    mirrored,
    running_mean,
    steady_part,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 2e-4  # of the largest attenuation
_OCTAVES = 6
_STRIPED, _STRIPED_IF_STRONG = 1.8, 1.2  # times the power that chance gives
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_WHITE_POWERS = 0.523, 0.0403, 0.0073, 0.0017, 0.0004, 0.0001
P=dict(out=3.0,inf=1.0,cap=2.0,loc=6.0,mir=3.0)


def faint_offsets(sectors: Floats, search: Search, local: bool = True) -> Floats:
    """Return what such stripes add to each pixel of the sectors (sector, row, column)."""
    offsets, coarse = np.zeros_like(sectors[0]), sectors
    for octave, white in enumerate(_white_powers()):
        fine, coarse = coarse, _smoothed(coarse, octave)
        half = 2 * 2**octave + 1
        steady, variance = steady_part(fine - coarse, _FLOOR * search.peak, half)
        squares = np.square(steady)
        power = _stripe_power(steady, variance, search.centre)
        if octave == 0:
            chance = np.median(squares / variance, axis=1, keepdims=True) / _MEDIAN_SQUARE
            least = (_STRIPED_IF_STRONG if search.is_strong else _STRIPED) + 8 / sectors.shape[2] ** 0.5
            is_striped = chance > least
            if not (is_striped.any() or search.is_strong):
                break
            level = power / white
        else:
            power = np.clip(power, 0.7 * level * white, P['cap'] * level * white)
            level = np.minimum(power / white, level * P['cap']) if octave < 2 else level
        power = power * is_striped
        seen = running_mean(squares, half)
        variance = variance * P['inf']
        opposite = largest_opposite(seen, search.centre)
        own = np.nan_to_num(seen - P['loc'] * variance - P['mir'] * opposite - power).clip(0)
        own *= (is_striped | search.is_strong) * (octave < 3) * local
        power = power + own
        sample = np.maximum(variance, seen - P['out'] * power)
        offsets += steady * power / (power + sample)
    return offsets


def _stripe_power(steady: Floats, variance: Floats, centre: float) -> Floats:
    """Return each row's variance of the stripes, mostly from where the sample is quiet."""
    squares = np.square(steady)
    power = np.median(squares, axis=1, keepdims=True) / _MEDIAN_SQUARE
    for _ in range(4):
        total = power + variance
        weights = total**-2
        excess = np.minimum(squares, 8 * total) - variance
        power = ((weights * excess).sum(1, keepdims=True) / weights.sum(1, keepdims=True)).clip(0)
    return np.asarray(power)


def _smoothed(values: Floats, octave: int) -> Floats:
    gap = 2**octave
    for _ in range(2):
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(gap, gap)], "reflect")
        values = (padded[..., : -2 * gap] + padded[..., 2 * gap :] + 2 * values) / 4
    return values


def _white_powers() -> list[float]:
    levels = [np.eye(1, 1025, 512, dtype=np.float32)]
    for octave in range(_OCTAVES):
        levels.append(_smoothed(levels[-1], octave))
    return np.square(np.diff(levels, axis=0)).sum((1, 2)).tolist()
