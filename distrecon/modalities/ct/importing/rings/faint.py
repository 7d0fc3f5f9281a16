"""Find the dense field of faint stripes that a detector's small errors of gain draw.

The sectors are split into octaves along the row. In each, a Wiener filter weighs the power of the
stripes against that of the sample, which shows in how much the sectors differ.
"""

import functools

import numpy as np

from distrecon.modalities.ct.importing.rings.profiles import (
    MEDIAN_SQUARE,
    Mask,
    Search,
    running_max,
    running_mean,
    sector_weights,
    steady_part,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 2e-4  # of the largest attenuation
_OCTAVES = 6
_MOST_SQUARES = 8.0  # times its expected square, that one pixel counts for
_CHANCE = 0.62  # the score of a row without stripes
_EXCESS, _EXCESS_IF_STRONG = 4.0, 2.0  # over that, times the root of the number of columns
_DRIFTING, _DRIFTING_OCTAVES = 2.0, 2  # times the variance that chance gives
_OUTLYING = 40.0  # times the median square
_NEARLY_WHITE = 0.7, 1.3  # the range of an octave's power, over that of white stripes
_NO_STRIPES = 3.0  # times their power; what is more belongs to the sample


def striped_rows(sectors: Floats, search: Search) -> Mask:
    """Return in which rows the sectors share more fine detail than chance gives."""
    for _ in range(2):  # twice, so that nothing is left of a smooth profile
        sectors = sectors - _smoothed(sectors, 1)
    steady, variance = steady_part(sectors, _FLOOR * search.peak)
    ratios = (np.square(steady) / variance).astype(np.float32)
    is_usual = running_max(ratios, 2) < _OUTLYING * (np.median(ratios, 1, keepdims=True) + 0.25)
    score = np.log1p(ratios).sum(1, where=is_usual) / (count := is_usual.sum(1).clip(1))
    excess = _EXCESS_IF_STRONG if search.is_strong else _EXCESS
    return np.asarray(score > _CHANCE + excess / np.sqrt(count))


def faint_offsets(sectors: Floats, is_striped: Mask, search: Search) -> Floats:
    """Return what such stripes add to each pixel of the sectors (sector, row, column)."""
    offsets: Floats = np.zeros_like(sectors[0])
    if not is_striped.any():
        return offsets
    coarse, octaves = sectors[:, is_striped], []
    for octave, white in enumerate(_white_powers()):
        # From the third octave on, every other pixel is enough.
        fine = coarse[..., :: 1 + (octave > 1)]
        coarse = _smoothed(fine, gap := 1 + (octave > 0))
        steady, variance = steady_part(fine - coarse, _FLOOR * search.peak, 2 * gap + 1)
        power = _stripe_power(steady, variance)
        if octave == 0:
            level = power / white
        else:
            power = np.clip(power, *np.multiply.outer(_NEARLY_WHITE, level * white)).astype(
                np.float32
            )
            level = power / white if octave == 1 else level
        octaves.append(_filtered(steady, variance, power, gap))
    total = octaves.pop()
    for finer in reversed(octaves):
        total = finer + _refined(total, finer.shape[1])
    offsets[is_striped] = total
    return offsets


def faint_drifts(sectors: Floats, times: Floats, is_striped: Mask, search: Search) -> Floats:
    """Return how much each pixel's offset rises in a unit of the sectors' `times`.

    A row in which the offsets do not clearly drift gets zeros.
    """
    drifts: Floats = np.zeros_like(sectors[0])
    rows = np.flatnonzero(is_striped)
    coarse = sectors[:, rows]
    for octave, white in enumerate(_white_powers()[:_DRIFTING_OCTAVES]):
        if not len(rows):
            break
        fine, coarse = coarse, _smoothed(coarse, gap := 2**octave)
        slopes, variance = _trend(fine - coarse, times[:, None, None], _FLOOR * search.peak)
        if octave == 0:
            level = _stripe_power(slopes, variance) / white
            is_clear = np.median(level * white / variance, axis=1) > _DRIFTING
            rows, level, coarse = rows[is_clear], level[is_clear], coarse[:, is_clear]
            slopes, variance = slopes[is_clear], variance[is_clear]
        drifts[rows] += _filtered(slopes, variance, level * white, gap)
    return drifts


def _trend(sectors: Floats, times: Floats, floor: float) -> tuple[Floats, Floats]:
    """Return the slope of each pixel against time, and the variance of that estimate."""
    sectors, times = sectors - sectors.mean(0), times - times.mean()
    weights = sector_weights(sectors - times * ((times * sectors).sum(0) / np.sum(times**2)), floor)
    times = times - (weights * times).sum(0) / weights.sum(0)
    weights *= times
    variance = 1 / (weights * times).sum(0)
    return (weights * sectors).sum(0) * variance, variance


def _filtered(estimates: Floats, variance: Floats, power: Floats, gap: int) -> Floats:
    """Return the stripes' share of one octave."""
    seen = running_mean(np.square(estimates), 2 * gap + 1)
    return estimates * power / (power + np.maximum(variance, seen - _NO_STRIPES * power))


def _refined(values: Floats, width: int) -> Floats:
    """Return rows of this width, with cubic interpolation if they hold only every other pixel."""
    if values.shape[1] == width:
        return values
    padded = np.pad(values, [(0, 0), (1, 2)], "edge")
    between = (9 * (values + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 16
    return np.stack([values, between], 2).reshape(len(values), -1)[:, :width]


def _stripe_power(steady: Floats, variance: Floats) -> Floats:
    """Return each row's variance of the stripes, mostly from where the sample is quiet."""
    squares = np.square(steady)
    power = np.median(squares, axis=1, keepdims=True) / MEDIAN_SQUARE
    for _ in range(4):
        total = power + variance
        weights = np.square(total.min(1, keepdims=True) / total)
        excess = np.minimum(squares, _MOST_SQUARES * total) - variance
        power = np.average(excess, 1, weights, keepdims=True).clip(0)
    return np.asarray(power)


def _smoothed(values: Floats, gap: int) -> Floats:
    """Return the rows smoothed by the cubic B-spline, whose taps lie `gap` pixels apart."""
    values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(2 * gap, 2 * gap)], "reflect")
    for _ in range(4):
        values = values[..., gap:] + values[..., :-gap]
    return np.asarray(values / 16)


@functools.cache
def _white_powers() -> list[float]:
    """Return the variance in each octave of white noise with a variance of 1."""
    levels = [np.eye(1, 16 << _OCTAVES, 8 << _OCTAVES, dtype=np.float32)]
    for octave in range(_OCTAVES):
        levels.append(_smoothed(levels[-1], 2**octave))
    return [float(np.square(each).sum()) for each in np.diff(levels, axis=0)]
