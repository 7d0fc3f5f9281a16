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
import scipy.ndimage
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

_FLOOR, _FAINTEST = 2e-4, 5e-3  # of the largest attenuation
_NARROWEST, _WIDEST, _GROWTH = 2.0, 64, 1.25  # half-widths in pixels; the ratio of one to the next
_POWERS = 2, 4, 10  # in exp(−|x / half-width|^power)
_MARGIN, _BACKGROUND = 4, 61  # pixels
_ROUNDS = 2
_LIKE_A_BUMP = 0.05  # of the power of the sample's slopes
_NOISE_EXCESS = 1.5  # over white noise
_EVIDENCE, _EVIDENCE_IF_STRONG = 45.0, 35.0  # χ²
_CLEAR, _CLEAR_IF_STRONG, _PLAIN = 3.0, 2.7, 10.0  # deviations
_DISTRUST = 10.0, 1.5  # times the power that a bump leaves: near the axis, and elsewhere
_IF_STRONG = 0.5  # of that
_AGREEMENT = 2.0  # the largest ratio of the two heights


class _Bump(NamedTuple):
    shape: Floats
    stride: int
    """The distance in pixels between the places where it is tried."""
    basis: Floats
    """Orthonormal slopes as (pixel, function): a smooth background, and last the bump's own."""
    norm: float
    """The length of the bump's slopes along that last function."""
    overlaps: Floats
    """The share that it has in common with itself, for each shift."""


class _Found(NamedTuple):
    evidence: float
    row: int
    start: int
    offsets: Floats


def soft_offsets(sectors: Floats, asymmetry: Floats, search: Search) -> Floats:
    """Return what such stripes add to each pixel of the sectors (sector, row, column).

    `asymmetry` holds each pixel's offset less that of its mirror image, or NaN.
    """
    offsets, is_unknown = np.zeros_like(asymmetry), np.isnan(asymmetry)
    if is_unknown.all():
        return offsets
    slopes, asymmetry = _steady_slopes(sectors, search), np.nan_to_num(asymmetry)
    noise = np.square(steps_of(asymmetry)) / 2 + (_FLOOR * search.peak) ** 2
    noise[is_unknown] = (10 * search.peak) ** 2
    asymmetry, rows = running_median(asymmetry, 1), np.arange(len(offsets))
    for _ in range(_ROUNDS):
        known = offsets[rows]
        uneven = asymmetry[rows] - np.nan_to_num(less_mirror_image(known, search.centre))
        left = np.stack([slopes[rows] - steps_of(known), uneven, noise[rows]])
        found = [each for bump in _bumps(sectors.shape[2]) for each in _fits(bump, left, search)]
        is_taken = np.zeros(known.shape, bool)
        for _, at, start, own in sorted(found, key=lambda each: -each.evidence):
            if not is_taken[at, start : (stop := start + len(own))].any():
                offsets[rows[at], start:stop] += own
                opposite = (max(round(2 * search.centre) + 1 - each, 0) for each in (stop, start))
                is_taken[at, start:stop] = is_taken[at, slice(*opposite)] = True
        if not len(rows := rows[is_taken.any(1)]):
            break
    return offsets


def _steady_slopes(sectors: Floats, search: Search) -> Floats:
    """Return the slopes of the mean view, without the sample's edges that only pass through."""
    slopes = steps_of(sectors)
    bends = steps_of(slopes)
    passing = np.cumsum(bends.mean(0) - steady_part(bends, _FLOOR * search.peak, 4)[0], axis=1)
    drift = passing
    for _ in range(3):
        drift = scipy.ndimage.uniform_filter1d(drift, _BACKGROUND)
    return np.asarray(slopes.mean(0) - passing + drift)


def _fits(bump: _Bump, profiles: Floats, search: Search) -> Iterator[_Found]:
    """Yield where a bump fits. `profiles` are the slopes, the asymmetry and its noise's power."""
    size, fit = len(bump.shape), bump.shape / (bump.shape @ bump.shape)
    slopes, asymmetry, noise = sliding_window_view(profiles, size, 2)[:, :, :: bump.stride].copy()
    parts = slopes @ bump.basis
    rough = np.einsum("...i,...i", slopes, slopes) - np.einsum("...i,...i", parts, parts)
    first = parts[..., -1] / bump.norm
    first_variance = _LIKE_A_BUMP * rough.clip(0) / bump.norm**2 + (_FLOOR * search.peak) ** 2
    # Near the axis a bump overlaps its own mirror image.
    middles = np.arange(first.shape[1]) * bump.stride + size // 2
    shifts = np.rint(2 * (middles - search.centre)).astype(int) + size
    shares = np.maximum(1 - bump.overlaps.take(shifts, mode="clip"), 0.01)
    second = asymmetry @ fit / shares
    # Half a pixel's error between opposite views shows as half the slope.
    second_variance = _NOISE_EXCESS * (noise @ fit**2) / shares**2 + np.square(slopes @ fit / 2)
    # Opposite views that differ in any other way, as with wrong angles, are not to be trusted.
    power = np.einsum("...i,...i", asymmetry, asymmetry) - np.square(second * shares) / (fit @ fit)
    distrust = np.where(abs(middles - search.centre) < 0.6 * size, *_DISTRUST)
    distrust = distrust * (_IF_STRONG if search.is_strong else 1)
    second_variance += distrust * (power / size - noise.mean(2)).clip(0) / shares**2
    precision = 1 / first_variance + 1 / second_variance
    heights = (first / first_variance + second / second_variance) / precision
    conflict = np.square(first - second) / (first_variance + second_variance)
    evidence = np.square(heights) * precision - conflict
    least, clear = (
        (_EVIDENCE_IF_STRONG, _CLEAR_IF_STRONG) if search.is_strong else (_EVIDENCE, _CLEAR)
    )
    is_stripe = (evidence > least) & (abs(heights) > _FAINTEST * search.peak)
    is_stripe &= abs(first - second) < (_AGREEMENT - 1) * np.minimum(abs(first), abs(second))
    if not is_stripe.any():
        return
    is_plain = first**2 > _PLAIN**2 * first_variance
    is_stripe &= first**2 > clear**2 * first_variance
    is_stripe &= second**2 > np.where(is_plain, clear / 2, clear) ** 2 * second_variance
    for row, at in np.argwhere(is_stripe).tolist():
        yield _Found(evidence[row, at], row, at * bump.stride, heights[row, at] * bump.shape)


@functools.cache
def _bumps(width: int) -> list[_Bump]:
    """Return the bumps that are looked for on a detector."""
    count = math.ceil(math.log(min(widest_stripe(width) / 3, _WIDEST) / _NARROWEST, _GROWTH))
    return [_bump(_NARROWEST * _GROWTH**n, power) for n in range(count) for power in _POWERS]


def _bump(half_width: float, power: int) -> _Bump:
    half = math.ceil(half_width * (0.3 + 4 ** (1 / power))) + _MARGIN
    places = np.arange(-half, half + 1)
    shape = np.exp(-(abs(places / half_width) ** power)).astype(np.float32)
    shape[shape < 1e-6] = 0
    basis, factors = np.linalg.qr(np.c_[np.vander(places / half, 3), steps_of(shape)])
    overlaps = np.pad(np.correlate(shape, shape, "full") / (shape @ shape), 1)
    stride = max(round(half_width / 4), 1)
    return _Bump(shape, stride, basis.astype(np.float32), float(factors[-1, -1]), overlaps)
