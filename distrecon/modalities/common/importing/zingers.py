"""Find zingers and hot pixels: small spots that are far brighter than all around them."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from distrecon.io.stack import Stack
from distrecon.io.streaming import mean_frame
from distrecon.numerics.arrays import Floats

Pixels = tuple[NDArray[np.intp], NDArray[np.intp]]

_DEVIATIONS = 6.0
_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)
_SAMPLE = 2**16  # pixels
_REFERENCES = 3  # frames, whose median each flat or dark is compared with
_HARMLESS = 0.02  # of the square root of a bright pixel


def least_height(planes: Sequence[Floats]) -> float:
    """Return how far a pixel of such planes must stand out, for noise to be no explanation."""
    return _DEVIATIONS * float(np.median([_spread(np.diff(plane, 2)) for plane in planes])) / 6**0.5


def find_zingers(plane: Floats, height: float, radius: int) -> Pixels:
    """Return the pixels that stand out from the ring at this distance around them.

    They must exceed it by `height`, and by as much again as it varies. One pixel of the ring may be
    another zinger. A part of an upright line does not count, and neither does NaN. A wide ring
    is for frames that are not band-limited, in which a peak of one pixel counts too.
    """
    reach = radius + 1
    padded = np.full(np.add(plane.shape, 2 * reach), np.nan, plane.dtype)
    padded[reach:-reach, reach:-reach] = plane
    left, right = (padded[reach:-reach, n : n + plane.shape[1]] for n in (1, 2 * radius + 1))
    with np.errstate(all="ignore"):
        is_candidate = (plane - np.fmax(left, right) > height) | (
            plane - np.fmin(left, right) > 2 * height
        )
    rows, columns = np.divmod(np.flatnonzero(is_candidate), plane.shape[1])
    if not len(rows):
        return rows, columns

    def around(offsets: NDArray[np.int_]) -> Floats:
        return np.asarray(padded[rows + reach + offsets[:, :1], columns + reach + offsets[:, 1:]])

    ring, own = around(_ring(radius)), plane[rows, columns]
    ring = -np.sort(-ring, axis=0)  # NaN comes last
    second, lowest = np.where(np.isnan(ring[3]), ring[0], ring[1]), np.fmin.reduce(ring, axis=0)
    with np.errstate(all="ignore"):
        is_zinger = own - second > height + (second - lowest)
        upright = np.fmin.reduce(around(np.array([(-2, 0), (-1, 0), (1, 0), (2, 0)])), axis=0)
        is_zinger &= ~(upright > second + (own - second) / 4)
        if radius > 1 and len(plane) > 1:
            # On a steep edge the ring varies too much, but no edge makes a peak in every direction.
            pairs = [around(np.array([step, np.negative(step)])) for step in _DIRECTIONS]
            means = [(np.fmax(*pair) + np.fmin(*pair)) / 2 for pair in pairs]
            is_zinger |= own - np.fmax.reduce(means) > height
    return rows[is_zinger], columns[is_zinger]


def mean_without_zingers(
    stack: Stack, indices: Sequence[int], bright_level: float, saturation: float = np.inf
) -> tuple[Floats, int]:
    """Return the mean of frames that should be alike, and how many zingers were left out of it."""

    def root(frames: Floats) -> Floats:  # it makes the noise of counts even
        return np.asarray(np.sqrt(frames.clip(0)))

    some = np.stack([root(stack.frame(index)) for index in indices[:_REFERENCES]])
    some.sort(axis=0)
    usual, count = some[(len(some) - 1) // 2].copy(), 0
    del some

    def without_zingers(frames: Floats) -> Floats:
        nonlocal count
        for frame in frames:
            with np.errstate(invalid="ignore"):
                excess = root(frame) - usual
            noise = max(_spread(excess), _spread(np.diff(usual)))
            is_zinger = excess > 1.5 * _DEVIATIONS * noise + _HARMLESS * max(bright_level, 0) ** 0.5
            frame[is_zinger] = np.nan
            count += int(is_zinger.sum())
        return frames

    return mean_frame(stack.converted(without_zingers), indices, saturation), count


def _spread(noise: Floats) -> float:
    """Return a standard deviation that holds for few counts too, and passes over rare outliers."""
    sizes = abs(noise.reshape(-1)[:: noise.size // _SAMPLE | 1])
    sizes = sizes[np.isfinite(sizes)]
    return float(np.quantile(sizes, 0.9)) / 1.645 if len(sizes) else 0.0


@functools.cache
def _ring(radius: int) -> NDArray[np.int_]:
    """Return the offsets of a square's rim, with two more along the row for frames of one row."""
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
    return np.vstack([offsets[abs(offsets).max(1) == radius], (0, -radius - 1), (0, radius + 1)])
