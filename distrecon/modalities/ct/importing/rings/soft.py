"""Find the wide stripes with soft edges, such as those of a blemish on the scintillator.

Bumps of many widths are fitted to the slopes of the mean view, beside a smooth background.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from distrecon.modalities.ct.importing.rings.profiles import (
    Search,
    mirror_reach,
    running_max,
    steady_part,
    steps_of,
    widest_stripe,
)
from distrecon.numerics.arrays import Floats

_FLOOR = 2e-4  # of the largest attenuation
_NARROWEST, _GROWTH = 1.5, 1.2  # the half-width in pixels, and the ratio of one to the next
_POWERS = 2, 4, 12  # in exp(−|x / half-width|^power)
_MARGIN = 4  # pixels
_ROUNDS = 3
_FAINTEST = 3e-3  # of the largest attenuation
Q=dict(expl=.6,t=6,part=.5,mir=.4)


class _Bump(NamedTuple):
    half_width: float
    shape: Floats
    fit: Floats
    """Its product with the slopes is the bump's height."""
    power: float
    """The sum of the squared slopes that a bump of unit height explains."""
    background: Floats
    """An orthonormal basis of smooth slopes, as (pixel, function)."""


def soft_offsets(sectors: Floats, search: Search) -> Floats:
    """Return what such stripes add to each pixel of the sectors (sector, row, column)."""
    slopes, width = steps_of(sectors), sectors.shape[2]
    steady = steady_part(slopes - slopes.mean(0), _FLOOR * search.peak, 8)[0] + slopes.mean(0)
    offsets = np.zeros_like(steady)
    bumps, spectra, length = _bank(width)
    rows = np.arange(len(steady))
    for _ in range(_ROUNDS):
        left = steady[rows] - steps_of(offsets[rows])
        heights = scipy.fft.irfft(scipy.fft.rfft(left, length) * spectra[:, None], length)
        heights = heights[..., :width]
        found = set()
        for at, kind, column in _candidates(heights, left, bumps, search):
            row, bump = rows[at], bumps[kind]
            window = slice(column - len(bump.fit) // 2, column + len(bump.fit) // 2 + 1)
            known = steps_of(offsets[row])[window]
            rest = steady[row, window] - known
            height = rest @ bump.fit
            each = (slopes[:, row, window] - known) @ bump.fit
            if _is_stripe(bump, column, rest, each, heights[kind, at], search):
                offsets[row, window] += height * bump.shape
                found.add(row)
        if not len(rows := np.array(sorted(found))):
            break
    return offsets


def _candidates(heights, slopes, bumps, search):
    """Return the row, the bump and the column of each fit that is the best one around."""
    width = slopes.shape[1]
    sums = [np.cumsum(each, axis=1, dtype=float) for each in (slopes, slopes * np.arange(width), slopes**2)]
    best, kinds = np.zeros_like(slopes), np.zeros(slopes.shape, int)
    for kind, bump in enumerate(bumps):
        size = len(bump.fit)
        inner = slice(size // 2 + 1, width - size // 2)
        total, moment, squares = (each[:, size:] - each[:, :-size] for each in sums)
        moment -= total * np.arange(width)[inner]
        rough = squares - total**2 / size - moment**2 / (size * (size**2 - 1) / 12)
        own = heights[kind, :, inner]
        explained = bump.power * own**2
        explained *= (explained > 0.4 * rough) & (abs(own) > _FAINTEST * search.peak)
        np.copyto(kinds[:, inner], kind, where=explained > best[:, inner])
        np.maximum(best[:, inner], explained, out=best[:, inner])
    rows, columns = np.nonzero((best > 0) & (best == running_max(best, _MARGIN)))
    order = np.argsort(-best[rows, columns], kind="stable")
    return list(zip(rows[order], kinds[rows, columns][order], columns[order], strict=True))


def _is_stripe(bump, column, slopes, heights, all_heights, search) -> bool:
    height = slopes @ bump.fit
    distance = abs(column - search.centre)
    # A grain that is so near the axis would stay within the bump all through the scan.
    if distance * (1 - math.cos(math.radians(min(search.span_deg, 180) / 2))) < bump.half_width:
        return False
    rough = slopes @ slopes - np.square(slopes @ bump.background).sum()
    explained = bump.power * height**2 / rough
    shares = heights / height
    parts = [np.median(part) for part in np.array_split(shares, min(4, len(shares)))]
    t = len(shares) ** 0.5 / (1.48 * np.median(abs(shares - 1)) + 1e-6)
    place, reach = round(2 * search.centre - column), mirror_reach(len(all_heights)) + round(bump.half_width / 2)
    if 0 <= place < len(all_heights):
        is_alone = (all_heights[max(place - reach, 0) : place + reach + 1] / height).max() < Q['mir']
    else:
        is_alone = False
    k = 0.7 if search.is_strong else 1
    return bool(min(parts) > Q['part']*k and t > Q['t']*k and explained > (Q['expl']*k if is_alone else 0.95))


@functools.cache
def _bank(width: int) -> tuple[list[_Bump], np.ndarray, int]:
    """Return the bumps for a detector, the spectra of their fits, and the FFT's length."""
    count = math.ceil(math.log(widest_stripe(width) / 2 / _NARROWEST, _GROWTH))
    bumps = [_bump(_NARROWEST * _GROWTH**n, power) for n in range(count) for power in _POWERS]
    length = scipy.fft.next_fast_len(width, real=True)
    kernels = np.zeros((len(bumps), length), np.float32)
    for kernel, bump in zip(kernels, bumps, strict=True):
        kernel[len(bump.fit) // 2 - np.arange(len(bump.fit))] = bump.fit
    return bumps, scipy.fft.rfft(kernels), length


def _bump(half_width: float, power: int) -> _Bump:
    half = math.ceil(half_width * (0.4 + 4 ** (1 / power))) + _MARGIN
    places = np.arange(-half, half + 1)
    shape = np.exp(-(abs(places / half_width) ** power)).astype(np.float32)
    background = np.linalg.qr(np.vander(places / half, 3))[0].astype(np.float32)
    slopes = steps_of(shape)
    slopes -= background @ (slopes @ background)
    return _Bump(half_width, shape, slopes / (slopes @ slopes), float(slopes @ slopes), background)
