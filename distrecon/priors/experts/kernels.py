"""The gradient of a field of experts on a CPU. `energy` has it in torch.

A slice is padded and then taken as one long row, in runs of `_RUN` voxels. All that belongs to a
run stays in the processor's first cache, so the filters' responses never reach the memory.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import (
    LANES,
    Real,
    fill,
    helper,
    kernel,
    load_real,
    sqrt,
    store_real,
    vectorised,
)
from distrecon.priors.experts.energy import BINOMIAL, TAPS, Level, cell_voxels

ROWS = 4
"""Matrices are multiplied so many rows at a time. Filters and experts come in multiples of it."""

_RUN = 4 * LANES
_Run: TypeAlias = tuple[Real, Real, Real, Real]
_OUTER, _INNER = np.float32(BINOMIAL[0]), np.float32(BINOMIAL[1])


class Gradient:
    """Computes ∇h for volumes (z, y, x) of one shape, in buffers of its own."""

    def __init__(self, levels: Sequence[Level], shape: Sequence[int]) -> None:
        level, *coarser = levels
        self._halved, self._shapes = level.halved, [tuple(shape)]
        self._cell_voxels = cell_voxels(level, shape)
        for axis in level.halved:
            sides = enumerate(self._shapes[-1])
            self._shapes.append(tuple((n + 1) // 2 if each == axis else n for each, n in sides))
        slices, rows, columns = self._shapes[-1]
        adjoint = np.zeros((TAPS + -TAPS % ROWS, len(level.filters)), np.float32)
        adjoint[:TAPS] = _plain(level.filters.T)
        tensors = level.filters, level.pooling, level.convex, level.concave, level.pooling.T
        self._matrices = *map(_plain, tensors), adjoint
        self._planes = _buffer(2, min(slices, 3), (rows + 2) * (columns + 2) + _RUN)
        self._runs = _buffer(len(adjoint) + 2 * len(level.filters) + len(level.pooling), _RUN)
        self._halves = [_buffer(*each) for each in self._shapes[1:]]
        self._own = _buffer(*self._shapes[-1]) if level.halved else None
        self._coarser = Gradient(coarser, self._shapes[-1]) if coarser else None

    def add(self, x: Floats, factor: float, total: Floats) -> None:
        """Add factor·∇h(x) to `total`."""
        for axis, half in zip(self._halved, self._halves, strict=True):
            halve(_around(x, axis), _around(half, axis))
            x = half
        own = total if self._own is None else self._own
        if own is not total:
            own.fill(0)
            factor *= self._cell_voxels
        add_gradient(x, self._matrices, factor, self._planes, self._runs, own)
        if self._coarser:
            self._coarser.add(x, factor, own)
        for axis, whole in reversed(list(zip(self._halved, [total, *self._halves], strict=False))):
            if whole is not total:
                whole.fill(0)
            add_doubled(_around(own, axis), _around(whole, axis))
            own = whole


def _plain(tensor: Tensor) -> Floats:
    return tensor.detach().contiguous().numpy()


def _buffer(*shape: int) -> Floats:
    return arrays.zeros(shape).numpy()


def _around(x: Floats, axis: int) -> Floats:
    """Return a view with three axes, of which this one is the second."""
    return x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)


@vectorised
def halve(x: Floats, half: Floats) -> None:
    """Write the next level along the second axis into `half`."""
    last = x.shape[1] - 1
    for outer in range(len(x)):
        for i in range(half.shape[1]):
            a, b, c, d = max(2 * i - 1, 0), 2 * i, min(2 * i + 1, last), min(2 * i + 2, last)
            for k in range(x.shape[2]):
                near, far = x[outer, b, k] + x[outer, c, k], x[outer, a, k] + x[outer, d, k]
                half[outer, i, k] = _INNER * near + _OUTER * far


@vectorised
def add_doubled(half: Floats, x: Floats) -> None:
    """Add the adjoint of `halve` to x."""
    last = half.shape[1] - 1
    for outer in range(len(x)):
        for i in range(x.shape[1]):
            near, far = i // 2, min(max(i // 2 + 2 * (i % 2) - 1, 0), last)
            # The last of an odd number of voxels also stands for those beyond it.
            share = _INNER if i < 2 * last or x.shape[1] % 2 == 0 else 2 * _INNER + _OUTER
            for k in range(x.shape[2]):
                x[outer, i, k] += share * half[outer, near, k] + _OUTER * half[outer, far, k]


@kernel
def add_gradient(
    x: Floats,
    matrices: tuple[Floats, ...],
    factor: float,
    planes: Floats,
    runs: Floats,
    total: Floats,
) -> None:
    """Add one level's gradient to `total`. `planes` has two rings of padded slices."""
    (slices, rows, columns), ring = x.shape, planes.shape[1]
    padded, sums, width = planes[0], planes[1], columns + 2
    inside = np.zeros(planes.shape[2], np.float32)
    for y in range(rows):
        inside[(y + 1) * width + 1 : (y + 2) * width - 1] = factor
    for front in range(slices + 2):
        z = front - 1
        if front < slices:
            _pad(x[front], padded[front % ring])
            sums[front % ring] = 0
        if 0 <= z < slices:
            near = max(z - 1, 0) % ring, z % ring, min(z + 1, slices - 1) % ring
            for start in range(width + 1, (rows + 1) * width - 1, _RUN):
                _add_run(padded, near, start, width, matrices, inside, runs, sums)
        if z > 0:
            _add_folded(sums[(z - 1) % ring], total[z - 1])


@helper
def _add_run(
    padded: Floats,
    near: tuple[int, int, int],
    start: int,
    width: int,
    matrices: tuple[Floats, ...],
    inside: Floats,
    runs: Floats,
    sums: Floats,
) -> None:
    """Add the gradient of the terms of one run of voxels, whose slices lie at `near`."""
    filters, pooling, convex, concave, spreading, adjoint = matrices
    responses = len(adjoint)  # the first rows of the parts of `runs`, after the taps
    squares = responses + len(filters)
    sizes = squares + len(filters)
    for tap in range(TAPS):
        place = start + (tap // 3 % 3 - 1) * width + tap % 3 - 1
        _store(runs, tap, 0, _load(padded, near[tap // 9], place))
    _multiply(filters, runs, 0, responses)
    for c in range(len(filters)):
        for i in range(0, _RUN, LANES):
            response = load_real(runs, (responses + c, i))
            store_real(runs, (squares + c, i), response * response)
    _multiply(pooling, runs, squares, sizes)
    for j in range(len(pooling)):
        for i in range(0, _RUN, LANES):
            root = fill(1) / sqrt(load_real(runs, (sizes + j, i)) + 1)
            rise = (root * concave[j] + convex[j]) * root
            store_real(runs, (sizes + j, i), rise * load_real(inside, (start + i,)))
    _multiply(spreading, runs, sizes, squares)
    for c in range(len(filters)):
        for i in range(0, _RUN, LANES):
            pull = load_real(runs, (squares + c, i)) * load_real(runs, (responses + c, i))
            store_real(runs, (responses + c, i), pull)
    _multiply(adjoint, runs, responses, 0)
    for column in range(3):  # outermost, because overlapping stores would wait for each other
        for line in range(9):
            plane, place = near[line // 3], start + (line % 3 - 1) * width + column - 1
            pulls = _load(runs, 3 * line + column, 0)
            _store(sums, plane, place, _added(_load(sums, plane, place), np.float32(1), pulls))


@helper
def _multiply(matrix: Floats, runs: Floats, source: int, target: int) -> None:
    """Multiply the rows of `runs` from `source` on by a matrix, into those from `target` on."""
    for row in range(0, len(matrix), ROWS):
        a = b = c = d = fill(0), fill(0), fill(0), fill(0)
        for k in range(matrix.shape[1]):
            run = _load(runs, source + k, 0)
            a = _added(a, matrix[np.uint64(row), np.uint64(k)], run)
            b = _added(b, matrix[np.uint64(row + 1), np.uint64(k)], run)
            c = _added(c, matrix[np.uint64(row + 2), np.uint64(k)], run)
            d = _added(d, matrix[np.uint64(row + 3), np.uint64(k)], run)
        _store(runs, target + row, 0, a)
        _store(runs, target + row + 1, 0, b)
        _store(runs, target + row + 2, 0, c)
        _store(runs, target + row + 3, 0, d)


@helper
def _load(rows: Floats, row: int, start: int) -> _Run:
    return (
        load_real(rows, (row, start)),
        load_real(rows, (row, start + LANES)),
        load_real(rows, (row, start + 2 * LANES)),
        load_real(rows, (row, start + 3 * LANES)),
    )


@helper
def _store(rows: Floats, row: int, start: int, run: _Run) -> None:
    store_real(rows, (row, start), run[0])
    store_real(rows, (row, start + LANES), run[1])
    store_real(rows, (row, start + 2 * LANES), run[2])
    store_real(rows, (row, start + 3 * LANES), run[3])


@helper
def _added(sums: _Run, weight: np.float32, run: _Run) -> _Run:
    (a, b, c, d), (p, q, r, s) = sums, run
    return a + p * weight, b + q * weight, c + r * weight, d + s * weight


@helper
def _pad(plane: Floats, padded: Floats) -> None:
    """Copy a slice, with its outermost voxels repeated."""
    rows, columns = plane.shape
    for y in range(rows + 2):
        source, row = plane[min(max(y - 1, 0), rows - 1)], padded[y * (columns + 2) :]
        row[0], row[columns + 1] = source[0], source[columns - 1]
        for i in range(columns):
            row[i + 1] = source[i]


@helper
def _add_folded(padded: Floats, plane: Floats) -> None:
    """Add the adjoint of `_pad` to a slice."""
    rows, columns = plane.shape
    for y in range(rows + 2):
        target, row = plane[min(max(y - 1, 0), rows - 1)], padded[y * (columns + 2) :]
        target[0] += row[0]
        target[columns - 1] += row[columns + 1]
        for i in range(columns):
            target[i] += row[i + 1]
