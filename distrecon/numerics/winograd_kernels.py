"""Numba kernels of the 3×3 convolution F(4×4, 3×3), for a range of groups of tiles.

A tile of 4×4 outputs is Aᵀ[Σ_channels (G·kernel·Gᵀ) ⊙ (Bᵀ·input·B)]A, which takes 36 products for
each pair of channels in place of 144. Pictures are (n, y, x, channel), and channels fill the lanes.
"""

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import (
    LANES,
    Real,
    fill,
    helper,
    if_less,
    kernel,
    load_real,
    store_real,
)

TILE, POINTS = 4, 6
GROUP = 16
"""Tiles that are transformed together, so that they share each load of the kernels."""


@helper
def _corner(tile: int, output: Floats) -> tuple[int, int, int]:
    """Return a tile's picture, first row and first column."""
    across, down = -(-output.shape[2] // TILE), -(-output.shape[1] // TILE)
    return tile // (across * down), tile // across % down * TILE, tile % across * TILE


@helper
def _pixel(x: Floats, n: int, row: int, column: int, channel: int) -> Real:
    """Return zeros outside x. Without a branch, which would make Numba count references."""
    inside = (n < len(x)) & (row >= 0) & (row < x.shape[1]) & (column >= 0) & (column < x.shape[2])
    nearby = load_real(x, (n * inside, row * inside, column * inside, channel))
    return if_less(0, inside, nearby, 0)


@helper
def _times_b(a: Real, b: Real, c: Real, d: Real, e: Real, f: Real) -> tuple[Real, ...]:
    even, odd, near, far = e - c * 4, d - b * 4, e - c, (d - b) * 2
    return a * 4 - c * 5 + e, even + odd, even - odd, near + far, near - far, b * 4 - d * 5 + f


@helper
def _times_a(a: Real, b: Real, c: Real, d: Real, e: Real, f: Real) -> tuple[Real, ...]:
    return (
        a + (b + c) + (d + e),
        (b - c) + (d - e) * 2,
        (b + c) + (d + e) * 4,
        (b - c) + (d - e) * 8 + f,
    )


@helper
def _times_a_transposed(a: Real, b: Real, c: Real, d: Real) -> tuple[Real, ...]:
    even, odd, far_even, far_odd = a + c, b + d, a + c * 4, b * 2 + d * 8
    return a, even + odd, even - odd, far_even + far_odd, far_even - far_odd, d


@helper
def _column(half: Floats, j: int) -> tuple[Real, ...]:
    return (
        load_real(half, (0, j)),
        load_real(half, (1, j)),
        load_real(half, (2, j)),
        load_real(half, (3, j)),
        load_real(half, (4, j)),
        load_real(half, (5, j)),
    )


@helper
def _transform_input(
    x: Floats, padding: int, output: Floats, group: int, half: Floats, points: Floats
) -> None:
    """Write Bᵀ·input·B to points (tile, row, column, channel)."""
    for tile in range(GROUP):
        n, top, left = _corner(group * GROUP + tile, output)
        top, left = top - padding, left - padding
        for c in range(0, x.shape[3], LANES):
            for i in range(POINTS):
                row = _times_b(
                    _pixel(x, n, top + i, left, c),
                    _pixel(x, n, top + i, left + 1, c),
                    _pixel(x, n, top + i, left + 2, c),
                    _pixel(x, n, top + i, left + 3, c),
                    _pixel(x, n, top + i, left + 4, c),
                    _pixel(x, n, top + i, left + 5, c),
                )
                for j in range(POINTS):
                    store_real(half, (i, j), row[j])
            for j in range(POINTS):
                column = _times_b(*_column(half, j))
                for i in range(POINTS):
                    store_real(points, (tile, i, j, c), column[i])


@helper
def _transform_gradient(gradient: Floats, group: int, half: Floats, points: Floats) -> None:
    """Write A·gradient·Aᵀ to points (tile, row, column, channel)."""
    for tile in range(GROUP):
        n, top, left = _corner(group * GROUP + tile, gradient)
        for c in range(0, gradient.shape[3], LANES):
            for i in range(TILE):
                row = _times_a_transposed(
                    _pixel(gradient, n, top + i, left, c),
                    _pixel(gradient, n, top + i, left + 1, c),
                    _pixel(gradient, n, top + i, left + 2, c),
                    _pixel(gradient, n, top + i, left + 3, c),
                )
                for j in range(POINTS):
                    store_real(half, (i, j), row[j])
            for j in range(POINTS):
                column = _times_a_transposed(*_column(half, j)[:TILE])
                for i in range(POINTS):
                    store_real(points, (tile, i, j, c), column[i])


@helper
def _transform_output(points: Floats, bias: Floats, group: int, half: Floats, out: Floats) -> None:
    """Write Aᵀ·points·A + bias to the part of `out` that the group covers."""
    for tile in range(GROUP):
        n, top, left = _corner(group * GROUP + tile, out)
        if n == len(out):
            break
        for c in range(0, out.shape[3], LANES):
            for i in range(POINTS):
                row = _times_a(
                    load_real(points, (tile, i, 0, c)),
                    load_real(points, (tile, i, 1, c)),
                    load_real(points, (tile, i, 2, c)),
                    load_real(points, (tile, i, 3, c)),
                    load_real(points, (tile, i, 4, c)),
                    load_real(points, (tile, i, 5, c)),
                )
                for j in range(TILE):
                    store_real(half, (i, j), row[j])
            for j in range(min(TILE, out.shape[2] - left)):
                column = _times_a(*_column(half, j))
                for i in range(TILE):
                    if top + i < out.shape[1]:
                        store_real(
                            out, (n, top + i, left + j, c), column[i] + load_real(bias, (c,))
                        )


@helper
def _aligned(shape: tuple[int, int, int, int]) -> Floats:
    """Return zeros that start on a cache line."""
    size = shape[0] * shape[1] * shape[2] * shape[3]
    room = np.zeros(size + LANES, np.float32)
    skip = -np.int64(room.ctypes.data // 4) % LANES
    return room[skip : skip + size].reshape(shape)


@kernel
def convolve(
    start: int, stop: int, x: Floats, kernels: Floats, bias: Floats, padding: int, out: Floats
) -> None:
    """Write the result to `out`. `kernels` is G·kernel·Gᵀ as (row, column, out // 16, in, lane)."""
    half = _aligned((1, POINTS, POINTS, LANES))[0]
    inputs = _aligned((GROUP, POINTS, POINTS, x.shape[3]))
    outputs = _aligned((GROUP, POINTS, POINTS, out.shape[3]))
    for group in range(start, stop):
        _transform_input(x, padding, out, group, half, inputs)
        for i, j, block in np.ndindex(kernels.shape[:3]):
            for t in range(GROUP // 4):
                a = b = c = d = fill(0)
                for k in range(x.shape[3]):
                    weights = load_real(kernels, (i, j, block, k))
                    a = a + weights * inputs[4 * t, i, j, k]
                    b = b + weights * inputs[4 * t + 1, i, j, k]
                    c = c + weights * inputs[4 * t + 2, i, j, k]
                    d = d + weights * inputs[4 * t + 3, i, j, k]
                for offset, total in enumerate((a, b, c, d)):
                    store_real(outputs, (4 * t + offset, i, j, block * LANES), total)
        _transform_output(outputs, bias, group, half, out)


@kernel
def add_kernel_gradient(
    start: int, stop: int, x: Floats, gradient: Floats, padding: int, total: Floats
) -> None:
    """Add the gradient of `convolve`'s kernels to `total`, given the gradient of its output."""
    half = _aligned((1, POINTS, POINTS, LANES))[0]
    inputs = _aligned((GROUP, POINTS, POINTS, x.shape[3]))
    outputs = _aligned((GROUP, POINTS, POINTS, gradient.shape[3]))
    for group in range(start, stop):
        _transform_input(x, padding, gradient, group, half, inputs)
        _transform_gradient(gradient, group, half, outputs)
        for i, j, block in np.ndindex(total.shape[:3]):
            for k in range(x.shape[3] // 4):
                a = b = c = d = fill(0)
                for tile in range(GROUP):
                    factor = load_real(outputs, (tile, i, j, block * LANES))
                    a = a + factor * inputs[tile, i, j, 4 * k]
                    b = b + factor * inputs[tile, i, j, 4 * k + 1]
                    c = c + factor * inputs[tile, i, j, 4 * k + 2]
                    d = d + factor * inputs[tile, i, j, 4 * k + 3]
                for offset, part in enumerate((a, b, c, d)):
                    place = (i, j, block, 4 * k + offset)
                    store_real(total, place, load_real(total, place) + part)
