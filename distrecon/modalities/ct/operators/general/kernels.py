"""Numba kernels of the distance-driven projector, for upright detectors.

A volume is (x, y, z), and lines are (view, column, row), so that both are contiguous along the
axis. A voxel's shadow is a rectangle, and each pixel gets the area that it overlaps. All voxels of
a column share one span of the detector's columns, and one scale along its rows. Lines have `LANES`
zeros before their rows and at least as many behind. Matrices count voxels by their indices.
"""

import math

import numpy as np
from numba.extending import register_jitable

from distrecon.modalities.ct.matrices import LEAST_DEPTH, Doubles, Matrices
from distrecon.numerics.arrays import Floats
from distrecon.numerics.compiling import compiled
from distrecon.numerics.simd import (
    LANES,
    Real,
    fill,
    helper,
    if_less,
    kernel,
    load_real,
    store_real,
    vectorised,
)

_TILE_X, _TILE_Y = 8, 32  # a tile and its shadow stay in the second-level cache
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
_SQUARE = 16
_BITS = 30  # behind the point, in a place along a line
_ONE = 2**_BITS

Line = tuple[Floats, int, int]
"""An array, the place of `LANES` zeros in it, and the length of the padded line that follows
those. As many zeros follow that line."""
Target = tuple[Floats, int, Floats | None, int]
"""An array and a place in it, and then gains and their place. With gains, results are added."""


@register_jitable
def padded_length(size: int) -> int:
    """Return the length of a line with so many values, with its zeros."""
    return (-(-size // LANES) + 2) * LANES


def count_tiles(size_x: int, size_y: int) -> int:
    """Return how many tiles `back_project` cuts a slice into."""
    return math.ceil(size_x / _TILE_X) * math.ceil(size_y / _TILE_Y)


@compiled(fastmath=True)
def _shadows(matrix: Doubles, x: int, first: int, count: int, found: Doubles) -> None:
    """Find the left, right, lower edge and height of the shadows of voxels (x, first + i, 0).

    Pixel k spans k to k + 1 here.
    """
    (rx, ry, rz, r0), (cx, cy, _, c0), (dx, dy, _, d0) = matrix[0], matrix[1], matrix[2]
    lefts, rights, bottoms, heights = found[0], found[1], found[2], found[3]
    for i in range(count):
        y = np.float64(np.int32(first + i))
        depth = d0 + dx * x + dy * y
        scale = 1 / max(depth, LEAST_DEPTH)
        column = (c0 + cx * x + cy * y) * scale
        half = max(abs(cx - column * dx), abs(cy - column * dy)) * scale / 2
        half = half if depth > LEAST_DEPTH else 0.0
        lefts[i], rights[i] = column + 0.5 - half, column + 0.5 + half
        bottoms[i], heights[i] = (r0 + rx * x + ry * y - rz / 2) * scale + 0.5, rz * scale


@helper
def _integrate(source: Line, edge: float, step: float, blocks: int, out: Target) -> None:
    """Give out[j] the integral of the source from edge + j·step over one step.

    Such a matrix has few diagonals within a block, so a block needs only that many shifted loads.
    The usual numbers of them get code of their own, which need not test its indices.
    """
    drift = step - 1
    least = min(drift * (LANES - 1), 0.0)
    taps = math.ceil(1 + abs(drift) * (LANES - 1) + step)
    rise, place = 1 + least - load_real(_LANE_NUMBERS, (0,)) * drift, edge + least + 2 * LANES
    is_inside = place >= 0 and place + (blocks - 1) * LANES * step + 5 <= source[2] + LANES
    if is_inside and taps <= 3:
        _integrate_blocks(source, place, step, blocks, out, rise, 3, True)
    elif is_inside and taps == 4:
        _integrate_blocks(source, place, step, blocks, out, rise, 4, True)
    elif is_inside and taps == 5:
        _integrate_blocks(source, place, step, blocks, out, rise, 5, True)
    else:
        _integrate_blocks(source, place, step, blocks, out, rise, taps, False)


@helper
def _integrate_blocks(
    source: Line,
    place: float,
    step: float,
    blocks: int,
    out: Target,
    rise: Real,
    taps: int,
    is_inside: bool,
) -> None:
    """Do the work of `_integrate`. The place counts from the first zero that may be read."""
    (values, start, length), width = source, np.float32(step)
    zero = width - width  # against a constant, LLVM would compare and mask, which is slower
    position, stride = np.int64(place * _ONE), np.int64(LANES * step * _ONE)
    for block in range(0, blocks * LANES, LANES):
        at = int(position >> _BITS)
        inside = rise - fill(np.int32(position & (_ONE - 1))) * (1 / _ONE)
        value, total = fill(0), fill(0)
        for tap in range(taps):
            index = at + tap if is_inside else min(max(at + tap, 0), length + LANES)
            following = load_real(values, (start + index,))
            if tap:
                share = if_less(zero, inside, inside, zero)
                total = total + if_less(share, width, share, width) * (value - following)
                inside = inside + 1
            value = following
        _emit(total + value * width, block, out[0], out[1], out[2], out[3])
        position += stride


@helper
def _emit(value: Real, block: int, out: Floats, at: int, gains: Floats | None, first: int) -> None:
    if gains is not None:
        value = load_real(out, (at + block,)) + value * load_real(gains, (first + block,))
    store_real(out, (at + block,), value)


@helper
def _blocks(low: float, high: float, size: int) -> tuple[np.intp, np.intp]:
    """Return where the blocks that cover low to high within 0 to `size` begin, and their number."""
    first = np.intp(min(max(low, 0.0), size)) // LANES
    return first * LANES, np.intp(min(max(high, 0.0), size) + LANES - 1e-9) // LANES - first


@kernel
def project(
    start: int, stop: int, volume: Floats, matrices: Matrices, rows: int, lines: Floats
) -> None:
    """Add the volume's shadows to the lines of a range of views."""
    (size_x, size_y, slices), (_, columns, pitch) = volume.shape, lines.shape
    length, flat = padded_length(slices), lines.reshape(-1)
    tile = np.zeros(_TILE_X * _TILE_Y * length + 2 * LANES, np.float32)
    found, shadow = np.empty((4, _TILE_Y)), np.empty(pitch, np.float32)
    for top in range(0, size_x, _TILE_X):
        for side in range(0, size_y, _TILE_Y):
            high, wide = min(_TILE_X, size_x - top), min(_TILE_Y, size_y - side)
            for i in range(high):
                for j in range(wide):
                    voxels, into = volume[top + i, side + j], tile[(i * _TILE_Y + j) * length :]
                    for z in range(slices):
                        into[2 * LANES + z] = voxels[z]
            for view in range(start, stop):
                for i in range(high):
                    _shadows(matrices[view], top + i, side, wide, found)
                    for j in range(wide):
                        left, right = max(found[0, j], 0.0), min(found[1, j], columns)
                        bottom, height = found[2, j], found[3, j]
                        row, blocks = _blocks(bottom, bottom + slices * height, rows)
                        if right <= left or blocks <= 0:
                            continue
                        step, own = 1 / height, (tile, (i * _TILE_Y + j) * length, length)
                        _integrate(own, (row - bottom) * step, step, blocks, (shadow, 0, None, 0))
                        for column in range(np.intp(left), math.ceil(right)):
                            area = np.float32((min(right, column + 1) - max(left, column)) * height)
                            at = (view * columns + column) * pitch + LANES + row
                            for k in range(0, blocks * LANES, LANES):
                                added = load_real(shadow, (k,)) * area
                                store_real(flat, (at + k,), load_real(flat, (at + k,)) + added)


@helper
def _blend(
    lines: Floats,
    first: int,
    pitch: int,
    left: float,
    right: float,
    row: int,
    blocks: int,
    out: Floats,
) -> None:
    """Set some blocks of a `Line` to the sum of the columns from left to right, by their shares."""
    column, last = int(left), math.ceil(right) - 1
    at, beside = (first + column) * pitch, (first + min(column + 1, last)) * pitch
    share = np.float32(min(right, column + 1) - left)
    second = np.float32(min(max(right - column - 1, 0.0), 1.0))
    span = range(LANES + row, LANES + row + blocks * LANES, LANES)
    for k in span:
        both = load_real(lines, (at + k,)) * share + load_real(lines, (beside + k,)) * second
        store_real(out, (LANES + k,), both)
    for later in range(column + 2, last + 1):
        at, share = (first + later) * pitch, np.float32(min(right - later, 1.0))
        for k in span:
            added = load_real(lines, (at + k,)) * share
            store_real(out, (LANES + k,), load_real(out, (LANES + k,)) + added)


@kernel
def back_project(
    start: int, stop: int, lines: Floats, matrices: Matrices, gains: Floats, volume: Floats
) -> None:
    """Add the transpose of `project` to the volume, for a range of tiles.

    What a view adds to a slice is multiplied by gains[view, z], which is padded like a line's end.
    """
    (size_x, size_y, slices), (views, columns, pitch) = volume.shape, lines.shape
    length, flat, across = gains.shape[1], lines.reshape(-1), -(-size_y // _TILE_Y)
    tile, found = np.empty(_TILE_X * _TILE_Y * length, np.float32), np.empty((4, _TILE_Y))
    line, all_gains = np.zeros(pitch + 2 * LANES, np.float32), gains.reshape(-1)
    rows = pitch - 2 * LANES
    for task in range(start, stop):
        top, side = task // across * _TILE_X, task % across * _TILE_Y
        high, wide = min(_TILE_X, size_x - top), min(_TILE_Y, size_y - side)
        tile[:] = 0
        for view in range(views):
            for i in range(high):
                _shadows(matrices[view], top + i, side, wide, found)
                for j in range(wide):
                    left, right = max(found[0, j], 0.0), min(found[1, j], columns)
                    bottom, height = found[2, j], found[3, j]
                    row, count = _blocks(bottom, bottom + slices * height, rows)
                    if right <= left or count <= 0:
                        continue
                    _blend(flat, view * columns, pitch, left, right, row, count, line)
                    step = 1 / height
                    z, blocks = _blocks(-bottom * step, (rows - bottom) * step, slices)
                    own = tile, (i * _TILE_Y + j) * length + z, all_gains, view * length + z
                    _integrate((line, 0, pitch), bottom + z * height, height, blocks, own)
        for i in range(high):
            for j in range(wide):
                voxels, sums = volume[top + i, side + j], tile[(i * _TILE_Y + j) * length :]
                for z in range(slices):
                    voxels[z] += sums[z]


@compiled(fastmath=True)
def _flat_shadows(matrix: Doubles, x: int, columns: int, found: Doubles) -> None:
    """Do `_shadows` for a detector of one row, and put what overlaps that in place of heights."""
    _shadows(matrix, x, 0, found.shape[1], found)
    lefts, rights, bottoms, heights = found[0], found[1], found[2], found[3]
    for y in range(len(lefts)):
        lefts[y], rights[y] = min(max(lefts[y], 0.0), columns), min(max(rights[y], 0.0), columns)
        heights[y] = max(min(bottoms[y] + heights[y], 1.0) - max(bottoms[y], 0.0), 0.0)


@vectorised
def project_fan(start: int, stop: int, picture: Floats, matrices: Matrices, lines: Floats) -> None:
    """Set lines (view, column) to one slice's shadows on one row, for a range of views.

    A shadow is a step up at its left edge and a step down at its right one, which are summed last.
    """
    columns, found = lines.shape[1], np.empty((4, picture.shape[1]))
    for view in range(start, stop):
        wholes, parts = np.zeros((2, columns + 1)), np.zeros((2, columns + 1))
        for x in range(len(picture)):
            _flat_shadows(matrices[view], x, columns, found)
            for y in range(picture.shape[1]):
                value = picture[x, y] * found[3, y]
                for edge in range(2):
                    at = np.uint32(found[edge, y])
                    wholes[edge, at] += value
                    parts[edge, at] += value * (found[edge, y] - at)
        steps = np.cumsum(wholes[0] - wholes[1]) - parts[0] + parts[1]
        for column in range(columns):
            lines[view, column] = steps[column]


@vectorised
def back_project_fan(
    start: int, stop: int, lines: Floats, sums: Doubles, matrices: Matrices, picture: Floats
) -> None:
    """Add the transpose of `project_fan` to a range of x.

    Lines end in a zero, and `sums` holds the sum of all pixels before each.
    """
    columns, found = lines.shape[1] - 1, np.empty((4, picture.shape[1]))
    for view in range(len(lines)):
        line, before = lines[view], sums[view]
        for x in range(start, stop):
            _flat_shadows(matrices[view], x, columns, found)
            for y in range(picture.shape[1]):
                left, right = np.uint32(found[0, y]), np.uint32(found[1, y])
                area = before[right] + line[right] * (found[1, y] - right)
                area -= before[left] + line[left] * (found[0, y] - left)
                picture[x, y] += area * found[3, y]


@kernel
def transpose(start: int, stop: int, source: Floats, target: Floats) -> None:
    """Set target[n, j, i] = source[n, i, j] for a range of n, a small square at a time."""
    _, high, wide = source.shape
    square = np.empty((_SQUARE, _SQUARE), np.float32)
    for top in range(0, high, _SQUARE):
        for n in range(start, stop):
            for side in range(0, wide, _SQUARE):
                rows, columns = min(_SQUARE, high - top), min(_SQUARE, wide - side)
                for i in range(rows):
                    for j in range(columns):
                        square[j, i] = source[n, np.uintp(top + i), np.uintp(side + j)]
                for j in range(columns):
                    for i in range(rows):
                        target[n, np.uintp(side + j), np.uintp(top + i)] = square[j, i]
