"""Numba kernels of the projector. All slices share each weight, so they lie innermost.

Volumes are as `LaneLayout` arranges them. Lines are (group, view, bin, LANES), with `BEFORE` bins
in front of the detector's and `AFTER` behind them, which take whatever misses it. A line's spare
lanes come out of `project` as rubbish, and must go into `back_project` as zeros.
"""

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats
from distrecon.numerics.compiling import compiled
from distrecon.numerics.simd import LANES, fill, kernel, load_real, store_real, vectorised

BEFORE, AFTER = 1, 2
# A tile's shadows in a bundle of views fit in the first-level cache.
BUNDLE = 16
TILE_ROWS, _TILE_COLUMNS = 16, 32
SLICE_BUNDLE = 6  # a constant, so that the loop over these views is unrolled


@compiled(fastmath=True)
def _footprints(
    views: Floats,
    y: int,
    left: int,
    width: int,
    lanes: int,
    bins: NDArray[np.uint32],
    shares: Floats,
) -> None:
    """Find, for a row of a tile, each voxel's first bin, in floats, and the next one's share."""
    zero, half, one, last = np.float32(0), np.float32(0.5), np.float32(1), np.float32(width - AFTER)
    for view in range(len(views)):
        cos, sharpness = views[view, 0], views[view, 3]
        start = np.float32(views[view, 2] + BEFORE + left * cos - y * views[view, 1])
        for i in range(bins.shape[1]):
            place = min(max(start + np.float32(np.int32(i)) * cos, zero), last)
            first = np.int32(place)
            bins[view, i] = (first + np.int32(view * width)) * np.int32(lanes)
            shares[view, i] = min(
                max((place - np.float32(first) - half) * sharpness + half, zero), one
            )


@kernel
def project(
    start: int, stop: int, volume: Floats, views: Floats, bundle: int, lines: Floats
) -> None:
    """Add the volume's shadows to the lines, for a range of (group, bundle of views)."""
    side, width = volume.shape[1], lines.shape[2]
    bundles = -(-len(views) // bundle)
    bins = np.empty((bundle, _TILE_COLUMNS), np.uint32)
    shares = np.empty((bundle, _TILE_COLUMNS), np.float32)
    for task in range(start, stop):
        group, first = task // bundles, task % bundles * bundle
        some = views[first : first + bundle]
        out = lines[group, first : first + bundle].reshape(-1)
        for top in range(0, side, TILE_ROWS):
            for left in range(0, side, _TILE_COLUMNS):
                for y in range(top, min(top + TILE_ROWS, side)):
                    _footprints(some, y, left, width, LANES, bins, shares)
                    for i in range(min(_TILE_COLUMNS, side - left)):
                        value = load_real(volume, (group, y, left + i))
                        for view in range(len(some)):
                            at, upper = np.intp(bins[view, i]), value * shares[view, i]
                            store_real(out, (at,), load_real(out, (at,)) + (value - upper))
                            store_real(out, (at + LANES,), load_real(out, (at + LANES,)) + upper)


@kernel
def back_project(start: int, stop: int, lines: Floats, views: Floats, volume: Floats) -> None:
    """Add the transpose of `project` to the volume, for a range of (group, row of tiles)."""
    side, width = volume.shape[1], lines.shape[2]
    bands = -(-side // TILE_ROWS)
    bins = np.empty((BUNDLE, _TILE_COLUMNS), np.uint32)
    shares = np.empty((BUNDLE, _TILE_COLUMNS), np.float32)
    for task in range(start, stop):
        group, top = task // bands, task % bands * TILE_ROWS
        for left in range(0, side, _TILE_COLUMNS):
            for first in range(0, len(views), BUNDLE):
                some = views[first : first + BUNDLE]
                seen = lines[group, first : first + BUNDLE].reshape(-1)
                for y in range(top, min(top + TILE_ROWS, side)):
                    _footprints(some, y, left, width, LANES, bins, shares)
                    for i in range(min(_TILE_COLUMNS, side - left)):
                        total, rise = load_real(volume, (group, y, left + i)), fill(0)
                        for view in range(len(some)):
                            at = np.intp(bins[view, i])
                            lower = load_real(seen, (at,))
                            total = total + lower
                            step = load_real(seen, (at + LANES,)) - lower
                            rise = rise + step * shares[view, i]
                        store_real(volume, (group, y, left + i), total + rise)


@kernel
def project_slice(start: int, stop: int, picture: Floats, views: Floats, lines: Floats) -> None:
    """Add one slice's shadows to lines (view, bin), for a range of whole bundles of views."""
    side, width = len(picture), lines.shape[1]
    bins = np.empty((SLICE_BUNDLE, side), np.uint32)
    shares = np.empty((SLICE_BUNDLE, side), np.float32)
    for first in range(start * SLICE_BUNDLE, stop * SLICE_BUNDLE, SLICE_BUNDLE):
        wholes = np.zeros(SLICE_BUNDLE * width, np.float32)
        uppers = np.zeros(SLICE_BUNDLE * width, np.float32)
        for y in range(side):
            _footprints(views[first : first + SLICE_BUNDLE], y, 0, width, 1, bins, shares)
            for i in range(side):
                value = picture[y, i]
                for view in range(SLICE_BUNDLE):
                    at = bins[view, i]
                    wholes[at] += value
                    uppers[at] += value * shares[view, i]
        out = lines[first : first + SLICE_BUNDLE].reshape(-1)
        out += wholes - uppers
        out[1:] += uppers[:-1]


@vectorised
def back_project_slice(
    start: int, stop: int, lines: Floats, views: Floats, picture: Floats
) -> None:
    """Add the transpose of `project_slice` to a range of the slice's rows."""
    side, width = len(picture), lines.shape[1]
    bins = np.empty((SLICE_BUNDLE, side), np.uint32)
    shares = np.empty((SLICE_BUNDLE, side), np.float32)
    for first in range(0, len(views), SLICE_BUNDLE):
        seen = lines[first : first + SLICE_BUNDLE].reshape(-1)
        steps = seen[1:] - seen[:-1]
        for y in range(start, stop):
            _footprints(views[first : first + SLICE_BUNDLE], y, 0, width, 1, bins, shares)
            row = picture[y]
            for i in range(side):
                total = np.float32(0)
                for view in range(SLICE_BUNDLE):
                    at = bins[view, i]
                    total += seen[at] + steps[at] * shares[view, i]
                row[i] += total


@kernel
def to_lanes(
    start: int, stop: int, planes: Floats, lanes: int, offset: int, packed: Floats
) -> None:
    """Set packed[group, i, offset + j, lane] = planes[z, i, j] in a range of i, and all else 0."""
    slices, _, length = planes.shape
    for group in range(len(packed)):
        for i in range(start, stop):
            packed[group, i] = 0
            out = packed[group, i, offset:]
            for lane in range(min(lanes, slices - group * lanes)):
                row = planes[group * lanes + lane, i]
                for j in range(length):
                    out[j, lane] = row[j]


@kernel
def from_lanes(
    start: int, stop: int, packed: Floats, lanes: int, offset: int, planes: Floats
) -> None:
    """Set planes[z, i, j] = packed[group, i, offset + j, lane] in a range of i."""
    slices, _, length = planes.shape
    for group in range(len(packed)):
        for i in range(start, stop):
            source = packed[group, i, offset:]
            for lane in range(min(lanes, slices - group * lanes)):
                row = planes[group * lanes + lane, i]
                for j in range(length):
                    row[j] = source[j, lane]
