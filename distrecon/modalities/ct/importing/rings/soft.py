"""Find the wide stripes with soft edges, such as those of a blemish on the scintillator.

Bumps of many widths are fitted twice: to the mean view, where the sample has bumps of its own, and
to the difference of opposite views, which is noisy and cannot tell one side of the axis from the
other. A stripe has the same height in both.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distrecon.modalities.ct.importing.rings.opposites import less_mirror_image
from distrecon.modalities.ct.importing.rings.profiles import (
    Search,
    running_median,
    steady_part,
    steps_of,
    widest_stripe,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 2e-4  # of the largest attenuation
_NARROWEST, _WIDEST, _GROWTH = 2.0, 64, 1.2  # half-widths in pixels; the ratio of one to the next
_POWERS = 2, 4, 10  # in exp(−|x / half-width|^power)
_MARGIN = 4  # pixels
_ROUNDS = 3
_FAINTEST = 5e-3  # of the largest attenuation
Q=dict(c1=.2,c2=2.,joint=50,joints=30,t2=3.,t1=1.5,log=[])


class _Bump(NamedTuple):
    half_width: float
    shape: Floats
    by_slopes: Floats
    """An orthonormal basis of slopes as (pixel, function): a smooth background, and then the bump."""
    slope_norm: float
    by_values: Floats
    """The same for values."""
    value_norm: float


class _Found(NamedTuple):
    evidence: float
    row: int
    start: int
    height: float
    bump: _Bump


def soft_offsets(sectors: Floats, uneven: Floats, search: Search) -> Floats:
    """Return what such stripes add to each pixel of the sectors (sector, row, column)."""
    slopes, width = steps_of(sectors), sectors.shape[2]
    mean = slopes.mean(0)
    steady = steady_part(slopes - mean, _FLOOR * search.peak, 8)[0] + mean
    is_seen = ~np.isnan(uneven)
    uneven = np.nan_to_num(uneven)
    smooth = running_median(uneven, 1)
    noise = np.square(steps_of(uneven)) / 2 + (_FLOOR * search.peak) ** 2
    noise[~is_seen] = search.peak**2 * 100
    offsets = np.zeros_like(steady)
    rows = np.arange(len(steady))
    for _ in range(_ROUNDS):
        own = offsets[rows]
        left = steady[rows] - steps_of(own), smooth[rows] - np.nan_to_num(less_mirror_image(own, search.centre))
        found = [each for bump in _bumps(width) for each in _fits(bump, *left, noise[rows], search)]
        is_taken = np.zeros(own.shape, bool)
        for ev, at, start, height, bump in sorted(found, key=lambda each: -each.evidence):
            window = slice(start, start + len(bump.shape))
            if is_taken[at, window].any():
                continue
            each = (slopes[:, rows[at], window] - steps_of(own[at])[window]) @ bump.by_slopes[:, -1] / bump.slope_norm / height
            if np.quantile(each, .3) < 0.0:
                continue
            Q['log'].append((start + len(bump.shape)//2, round(bump.half_width,1), round(float(ev)), round(float(height),3)))
            offsets[rows[at], window] += height * bump.shape
            opposite = round(2 * search.centre) - window.stop + 1
            is_taken[at, window] = is_taken[at, max(opposite, 0) : max(opposite + len(bump.shape), 0)] = True
        if not len(rows := rows[is_taken.any(1)]):
            break
    return offsets


def _fits(bump, slopes, uneven, noise, search) -> Iterator[_Found]:
    size, stride = len(bump.shape), max(int(bump.half_width / 5), 1)

    def windows(values):
        return np.ascontiguousarray(sliding_window_view(values, size, axis=1)[:, ::stride])

    some = windows(slopes)
    parts = some @ bump.by_slopes
    rough = (np.einsum("...i,...i", some, some) - np.einsum("...i,...i", parts, parts)).clip(0)
    first = parts[..., -1] / bump.slope_norm
    first_variance = Q['c1'] * rough / bump.slope_norm**2 + (_FLOOR * search.peak) ** 2
    fit = bump.by_values[:, -1] / bump.value_norm
    starts = np.arange(first.shape[1]) * stride
    # Near the axis a bump overlaps its own mirror image.
    shifts = np.rint(2 * (starts + size // 2 - search.centre)).astype(int) + size
    share = 1 - np.pad(np.correlate(fit, bump.shape, "full"), 1).take(shifts, mode="clip")
    share = np.maximum(share, 0.01)
    second = windows(uneven) @ fit / share
    second_variance = Q['c2'] * (windows(noise) @ fit**2) / share**2
    precision = 1 / first_variance + 1 / second_variance
    heights = (first / first_variance + second / second_variance) / precision
    conflict = np.square(first - second) / (first_variance + second_variance)
    evidence = heights**2 * precision - conflict
    t1, t2 = (v * np.sign(heights) / np.sqrt(s) for v, s in ((first, first_variance), (second, second_variance)))
    k = 0.75 if search.is_strong else 1
    is_stripe = (evidence > Q['joints' if search.is_strong else 'joint']) & (t2 > k * Q['t2']) & (t1 > k * Q['t1']) & (abs(heights) > _FAINTEST * search.peak)
    is_stripe &= (first < 2.5 * second) == (second > 0)
    is_stripe &= abs(first) > 0.4 * abs(second)
    for row, at in np.argwhere(is_stripe).tolist():
        yield _Found(evidence[row, at], row, at * stride, heights[row, at], bump)


@functools.cache
def _bumps(width: int) -> list[_Bump]:
    """Return the bumps that are looked for on a detector."""
    count = math.ceil(math.log(min(widest_stripe(width) / 2, _WIDEST) / _NARROWEST, _GROWTH))
    return [_bump(_NARROWEST * _GROWTH**n, power) for n in range(count) for power in _POWERS]


def _bump(half_width: float, power: int) -> _Bump:
    half = math.ceil(half_width * (0.3 + 4 ** (1 / power))) + _MARGIN
    places = np.arange(-half, half + 1)
    shape = np.exp(-(abs(places / half_width) ** power)).astype(np.float32)

    def basis(values: Floats, terms: int) -> tuple[Floats, float]:
        columns, factors = np.linalg.qr(np.c_[np.vander(places / half, terms), values])
        return (columns * np.sign(factors[-1, -1])).astype(np.float32), float(abs(factors[-1, -1]))

    return _Bump(half_width, shape, *basis(steps_of(shape), 3), *basis(shape, 2))
