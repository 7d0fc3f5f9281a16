"""A two-dimensional circular convolution by FFTs, on `LANES` lines at once.

A strip of lines stays in the cache through all its stages, and through the product with the
transfer function. Decimation in frequency on the way in and in time on the way out leave the
spectrum in digit-reversed order, so nothing is sorted. The way out transforms the conjugate.
"""

import math
from typing import Any

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import (
    LANES,
    Complex,
    conj,
    fill,
    helper,
    kernel,
    load,
    load_complex64,
    pair,
    store,
    store_complex64,
    transpose,
)

RADICES = (4, 2, 3, 5)

_SIN_THIRD = math.sin(math.tau / 3)
_COS_1, _COS_2 = (math.cos(k * math.tau / 5) for k in (1, 2))
_SIN_1, _SIN_2 = (math.sin(k * math.tau / 5) for k in (1, 2))


@helper
def _less_i(a: Complex, b: Complex) -> Any:
    """Return a − i·b and a + i·b."""
    return pair(a.real + b.imag, a.imag - b.real), pair(a.real - b.imag, a.imag + b.real)


@helper
def _dft(radix: int, a: Complex, b: Complex, c: Complex, d: Complex, e: Complex) -> Any:
    """Return the transform of the first `radix` values, and then the others as they are."""
    if radix == 2:
        return a + b, a - b, c, d, e
    if radix == 3:
        second, last = _less_i(a - (b + c) * 0.5, (b - c) * _SIN_THIRD)
        return a + (b + c), second, last, d, e
    if radix == 4:
        second, last = _less_i(a - c, b - d)
        return (a + c) + (b + d), second, (a + c) - (b + d), last, e
    outer, inner, wide, narrow = b + e, c + d, b - e, c - d
    second, last = _less_i(a + outer * _COS_1 + inner * _COS_2, wide * _SIN_1 + narrow * _SIN_2)
    third, fourth = _less_i(a + outer * _COS_2 + inner * _COS_1, wide * _SIN_2 - narrow * _SIN_1)
    return a + outer + inner, second, third, fourth, last


@helper
def _twiddled(radix: int, values: Any, roots: Floats, turn: int) -> Any:
    """Multiply the k-th value by the root k·turn."""
    a, b, c, d, e = values
    c = c * _root(roots, 2 * turn) if radix > 2 else c
    d = d * _root(roots, 3 * turn) if radix > 3 else d
    e = e * _root(roots, 4 * turn) if radix > 4 else e
    return a, b * _root(roots, turn), c, d, e


@helper
def _root(roots: Floats, k: int) -> Complex:
    return pair(fill(roots[np.uintp(k), 0]), fill(roots[np.uintp(k), 1]))


@helper
def _stage(strip: Floats, radix: int, span: int, roots: Floats, early: bool) -> None:
    """Do small DFTs in place, with their twiddle factors before them if `early`, or else after.

    The compiler knows `radix` and `early`, and drops all work on the values beyond the radix.
    """
    gap, turn = span // radix, len(roots) // span
    for base in range(0, len(roots), span):
        for j in range(gap):
            at = base + j
            a, b = load(strip, (at,)), load(strip, (at + gap,))
            c = load(strip, (at + 2 * gap,)) if radix > 2 else a
            d = load(strip, (at + 3 * gap,)) if radix > 3 else a
            e = load(strip, (at + 4 * gap,)) if radix > 4 else a
            if j == 0:
                a, b, c, d, e = _dft(radix, a, b, c, d, e)
            elif early:
                a, b, c, d, e = _dft(radix, *_twiddled(radix, (a, b, c, d, e), roots, j * turn))
            else:
                a, b, c, d, e = _twiddled(radix, _dft(radix, a, b, c, d, e), roots, j * turn)
            store(strip, (at,), a)
            store(strip, (at + gap,), b)
            if radix > 2:
                store(strip, (at + 2 * gap,), c)
            if radix > 3:
                store(strip, (at + 3 * gap,), d)
            if radix > 4:
                store(strip, (at + 4 * gap,), e)


@helper
def _any_stage(strip: Floats, radix: int, span: int, roots: Floats, early: bool) -> None:
    if radix == 2:
        _stage(strip, 2, span, roots, early)
    elif radix == 3:
        _stage(strip, 3, span, roots, early)
    elif radix == 4:
        _stage(strip, 4, span, roots, early)
    else:
        _stage(strip, 5, span, roots, early)


@kernel
def _transform(strip: Floats, stages: Any, roots: Floats) -> None:
    """Go from natural order to digit-reversed."""
    for number in range(len(stages)):
        _any_stage(strip, stages[number, 0], stages[number, 1], roots, False)


@kernel
def _transform_reversed(strip: Floats, stages: Any, roots: Floats) -> None:
    """Go from digit-reversed order to natural."""
    for number in range(len(stages) - 1, -1, -1):
        _any_stage(strip, stages[number, 0], stages[number, 1], roots, True)


@helper
def _start(number: int, length: int) -> int:
    """Return the first of a group of lines. The last group may overlap the one before it."""
    return min(number * LANES, length - LANES)


@kernel
def convolve(
    field: Any, transfer: Floats, sign: float, down: Any, across: Any, tiles: Floats, strip: Floats
) -> None:
    """Filter a complex64 (row, column) in place. With `sign` −1, use the transfer's conjugate.

    `down` and `across` are the stages and the roots of unity of the two axes. `transfer` is
    (group of columns, row, 2, LANES). The scratch `tiles` are (group of rows, column, 2, LANES),
    with whole groups of columns, and may be the field's own memory if that has the same size.
    `strip` starts as zeros, and has one group more than the longer side.
    """
    rows, columns = field.shape
    square = len(strip) - LANES
    for band in range(len(tiles)):
        for group in range(len(transfer)):
            top, left = _start(band, rows), _start(group, columns)
            for i in range(LANES):
                store(strip, (square + i,), load_complex64(field, (top + i, left)))
            transpose(strip, (square,), strip, (left,))
        _transform(strip, *across)
        for at in range(tiles.shape[1]):
            store(tiles, (band, at), load(strip, (at,)))
    for group in range(len(transfer)):
        for band in range(len(tiles)):
            transpose(tiles, (band, group * LANES), strip, (_start(band, rows),))
        _transform(strip, *down)
        for at in range(rows):
            gain = load(transfer, (group, at))
            store(strip, (at,), conj(load(strip, (at,)) * pair(gain.real, gain.imag * sign)))
        _transform_reversed(strip, *down)
        for band in range(len(tiles)):
            transpose(strip, (_start(band, rows),), tiles, (band, group * LANES))
    for band in range(len(tiles)):
        for at in range(columns):
            store(strip, (at,), load(tiles, (band, at)))
        _transform_reversed(strip, *across)
        for group in range(len(transfer)):
            top, left = _start(band, rows), _start(group, columns)
            transpose(strip, (left,), strip, (square,))
            for i in range(LANES):
                store_complex64(field, (top + i, left), conj(load(strip, (square + i,))))
