"""The Born model's small matrices in Triton. B is never stored, as in born_kernels.py.

A thread works on one frequency. A Gram matrix is stored as its lower triangle, row after row.
"""

import math

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from distrecon.modalities.idt.operators.born_kernels import Constants
from distrecon.modalities.idt.operators.born_matrices import Matrices
from distrecon.numerics import devices
from distrecon.numerics.arrays import Floats as HostFloats
from distrecon.numerics.cholesky import ROUNDING
from distrecon.numerics.simd import LANES
from distrecon.numerics.triton_programs import Block, Floats, Real, Size, program, program_place

_WARPS = 4
_FREQUENCIES = tl.constexpr(32 * _WARPS)  # one for each thread, so `born_solve` needs no barrier
_ROWS = tl.constexpr(4)  # of a matrix, which share one reading of a vector
_LANES, _PAIR = tl.constexpr(LANES), tl.constexpr(2 * LANES)
_PI, _ROUNDING = tl.constexpr(math.pi), tl.constexpr(ROUNDING)


class TritonMatrices(Matrices):
    """The matrices on the Triton kernels."""

    def __init__(self, frequencies: Tensor, leds: HostFloats, c: Constants, slices: int) -> None:
        optics = np.concatenate([c[:-1], c.aberration.ravel()])
        tables = (devices.constant(each, frequencies.device, "f") for each in (leds, optics))
        count = LANES * len(frequencies)
        self._frames, self._slices = len(leds), slices
        self._blocks = triton.cdiv(count, _FREQUENCIES.value)
        sizes = count, len(leds), slices, len(c.aberration)
        self._model: list[Tensor | int] = [frequencies, *tables, *sizes]

    @staticmethod
    def frequency_bytes(frames: int, unknowns: int) -> int:
        return 16 * (frames + unknowns) + 4 * min(frames, unknowns) ** 2

    def forward(self, x: Tensor) -> Tensor:
        spectra = x.new_empty((len(x), self._frames, 2, LANES))
        born_forward(self._programs(self._frames), *self._model, x, spectra)
        return spectra

    def add_adjoint(self, spectra: Tensor, total: Tensor) -> None:
        born_adjoint(self._blocks, *self._model, spectra, total)

    def solve_by_frames(self, right: Tensor, ridge: float) -> Tensor:
        gram = _triangles(right, size := self._frames)
        born_gram_of_frames(self._programs(size), *self._model, gram)
        born_solve(self._blocks, gram, right, LANES * len(right), size, float(ridge))
        return right

    def solve_by_unknowns(self, right: Tensor, ridge: float) -> Tensor:
        gram = _triangles(right, size := 2 * self._slices)
        born_gram_of_unknowns(size * self._programs(size), *self._model, gram)
        born_solve(self._blocks, gram, right, LANES * len(right), size, float(ridge))
        return right

    def _programs(self, rows: int) -> int:
        return int(self._blocks * triton.cdiv(rows, _ROWS.value))


def _triangles(like: Tensor, size: int) -> Tensor:
    return like.new_empty((len(like), size * (size + 1) // 2, 2, LANES))


@triton.jit
def _sin_pi(x: Block) -> Block:
    """Return sin(πx) by Taylor's series. The GPU's own sine is either coarse or slow."""
    whole = tl.floor(x + 0.5)
    angle = (x - whole) * _PI
    s = angle * angle
    series = 1 + s * (
        -1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 - s * (1 / 39916800))))
    )
    return angle * series * (1 - 2 * whole + 4 * tl.floor(whole * 0.5))


@triton.jit
def _phasor(turns: Block, size: Block) -> Block:
    halves = 2 * (turns - tl.floor(turns + 0.5))
    return size * _sin_pi(halves + 0.5), size * _sin_pi(halves)


@triton.jit
def _first_row(frequency: Block, rows: Block) -> Block:
    """Return where a frequency's real part lies in row 0 of an array (tile, row, 2, lane)."""
    return frequency // _LANES * rows * _PAIR + frequency % _LANES


@triton.jit
def _load(places: Block, mask: Block) -> Block:
    return tl.load(places, mask, 0.0), tl.load(places + _LANES, mask, 0.0)


@triton.jit
def _store(places: Block, real: Block, imag: Block, mask: Block) -> None:
    tl.store(places, real, mask)
    tl.store(places + _LANES, imag, mask)


@triton.jit
def _transfer(
    row: Block, column: Block, led: Block, sign: Block, optics: Block, order: Block
) -> Block:
    """Return the size of B's entries for one side, and their first phase and its step, in turns."""
    na_row, na_col = tl.load(led), tl.load(led + 1)
    tilt = na_row * na_row + na_col * na_col
    growth = row * row + column * column + (row * na_row + column * na_col) * (2 * sign)
    inside = growth < tl.load(optics) - tilt
    growth, direct = tl.where(inside, growth, 0.0), tl.load(optics + 1) - tilt
    axial = tl.sqrt(direct - growth)
    rate = growth * sign / (axial + tl.sqrt(direct))
    way, turns = tl.where(inside, sign, 0.0), tl.zeros_like(rate)
    for i in range(order):
        inner = tl.zeros_like(rate)
        for j in range(i + 1):
            inner = inner * (column * way + na_col) + tl.load(
                optics + 5 + (order - 1 - i) * order + i - j
            )
        turns = turns * (row * way + na_row) + inner
    size = tl.where(inside, tl.load(optics + 4) * tl.load(led + 2) / axial, 0.0)
    start = rate * tl.load(optics + 2) + (turns - tl.load(led + 3)) * sign
    return size, start, rate * tl.load(optics + 3)


@program(_WARPS)
def born_forward(
    frequencies: Floats, leds: Floats, optics: Floats, count: Size, frames: Size, slices: Size,
    order: Size, x: Floats, spectra: Floats,
) -> None:  # fmt: skip
    """Write B·x for a few frames, by Horner's rule."""
    _, block, chunk = program_place(count, tl.cdiv(frames, _ROWS))
    f = block * _FREQUENCIES + tl.arange(0, _FREQUENCIES)[None, :]
    frame = chunk * _ROWS + tl.arange(0, _ROWS)[:, None]
    row, column = _load(frequencies + _first_row(f, 1), f < count)
    led, own = leds + 4 * tl.minimum(frame, frames - 1), x + _first_row(f, 2 * slices)
    real, imag = (
        tl.zeros((_ROWS, _FREQUENCIES), tl.float32),
        tl.zeros((_ROWS, _FREQUENCIES), tl.float32),
    )
    for side in tl.static_range(2):
        size, start, step = _transfer(row, column, led, 1.0 - 2 * side, optics, order)
        cos, sin = _phasor(step, 1.0)
        a, b = tl.zeros_like(real), tl.zeros_like(real)
        for n in range(slices):
            c, d = _load(own + (side * slices + slices - 1 - n) * _PAIR, f < count)
            a, b = a * cos - b * sin + c, a * sin + b * cos + d
        cos, sin = _phasor(start, size)
        real, imag = real + a * cos - b * sin, imag + a * sin + b * cos
    _store(
        spectra + _first_row(f, frames) + frame * _PAIR, real, imag, (f < count) & (frame < frames)
    )


@program(_WARPS)
def born_adjoint(
    frequencies: Floats, leds: Floats, optics: Floats, count: Size, frames: Size, slices: Size,
    order: Size, spectra: Floats, total: Floats,
) -> None:  # fmt: skip
    """Add Bᴴ·spectra to `total`, a few frames at a time."""
    f = tl.program_id(0).to(tl.int64) * _FREQUENCIES + tl.arange(0, _FREQUENCIES)[None, :]
    row, column = _load(frequencies + _first_row(f, 1), f < count)
    given, own = spectra + _first_row(f, frames), total + _first_row(f, 2 * slices)
    for first in range(0, frames, _ROWS):
        frame = first + tl.arange(0, _ROWS).to(tl.int64)[:, None]
        real, imag = _load(given + frame * _PAIR, (f < count) & (frame < frames))
        led = leds + 4 * tl.minimum(frame, frames - 1)
        for side in tl.static_range(2):
            size, start, step = _transfer(row, column, led, 1.0 - 2 * side, optics, order)
            cos, sin = _phasor(start, size)
            a, b = real * cos + imag * sin, imag * cos - real * sin
            cos, sin = _phasor(step, 1.0)
            for n in range(slices):
                places = own + (side * slices + n) * _PAIR
                c, d = _load(places, f < count)
                _store(places, c + tl.sum(a, 0)[None, :], d + tl.sum(b, 0)[None, :], f < count)
                a, b = a * cos + b * sin, b * cos - a * sin
        tl.debug_barrier()  # the next frames add to the same sums


@triton.jit
def _geometric_sum(size: Block, start: Block, step: Block, slices: Block) -> Block:
    """Return the sum of size·exp(2πi·(start + n·step)) over the slices n."""
    step, terms = step - tl.floor(step + 0.5), slices.to(tl.float32)
    is_flat = tl.abs(step) < 1e-12
    dirichlet = tl.where(
        is_flat, terms, _sin_pi(step * terms) / tl.where(is_flat, 1.0, _sin_pi(step))
    )
    return _phasor(start + step * (0.5 * (terms - 1)), size * dirichlet)


@program(_WARPS, registers=128)
def born_gram_of_frames(
    frequencies: Floats, leds: Floats, optics: Floats, count: Size, frames: Size, slices: Size,
    order: Size, gram: Floats,
) -> None:  # fmt: skip
    """Write a few columns of B·Bᴴ."""
    _, block, chunk = program_place(count, tl.cdiv(frames, _ROWS))
    f = block * _FREQUENCIES + tl.arange(0, _FREQUENCIES)[None, :]
    j = chunk * _ROWS + tl.arange(0, _ROWS)[:, None]
    row, column = _load(frequencies + _first_row(f, 1), f < count)
    own, led = (
        gram + _first_row(f, frames * (frames + 1) // 2),
        leds + 4 * tl.minimum(j, frames - 1),
    )
    size_plus, start_plus, step_plus = _transfer(row, column, led, 1.0, optics, order)
    size_minus, start_minus, step_minus = _transfer(row, column, led, -1.0, optics, order)
    for i in range(chunk * _ROWS, frames):
        size, start, step = _transfer(row, column, leds + 4 * i, 1.0, optics, order)
        a, b = _geometric_sum(size * size_plus, start - start_plus, step - step_plus, slices)
        size, start, step = _transfer(row, column, leds + 4 * i, -1.0, optics, order)
        c, d = _geometric_sum(size * size_minus, start - start_minus, step - step_minus, slices)
        _store(own + (i * (i + 1) // 2 + j) * _PAIR, a + c, b + d, (f < count) & (j <= i))


@program(_WARPS, registers=128)
def born_gram_of_unknowns(
    frequencies: Floats, leds: Floats, optics: Floats, count: Size, frames: Size, slices: Size,
    order: Size, gram: Floats,
) -> None:  # fmt: skip
    """Write a few entries in one row of Bᴴ·B."""
    block, i, chunk = program_place(2 * slices, tl.cdiv(2 * slices, _ROWS))
    if chunk * _ROWS <= i:
        f = block * _FREQUENCIES + tl.arange(0, _FREQUENCIES)[None, :]
        j = chunk * _ROWS + tl.arange(0, _ROWS)[:, None]
        row, column = _load(frequencies + _first_row(f, 1), f < count)
        sign_i, sign_j = tl.where(i < slices, 1.0, -1.0), tl.where(j < slices, 1.0, -1.0)
        slice_i, slice_j = (i % slices).to(tl.float32), (j % slices).to(tl.float32)
        real, imag = (
            tl.zeros((_ROWS, _FREQUENCIES), tl.float32),
            tl.zeros((_ROWS, _FREQUENCIES), tl.float32),
        )
        for frame in range(frames):
            size_i, start_i, step_i = _transfer(
                row, column, leds + 4 * frame, sign_i, optics, order
            )
            size_j, start_j, step_j = _transfer(
                row, column, leds + 4 * frame, sign_j, optics, order
            )
            a, b = _phasor(start_j - start_i + slice_j * step_j - slice_i * step_i, size_i * size_j)
            real, imag = real + a, imag + b
        own = gram + _first_row(f, slices * (2 * slices + 1))
        _store(own + (i * (i + 1) // 2 + j) * _PAIR, real, imag, (f < count) & (j <= i))


@program(_WARPS)
def born_solve(gram: Floats, right: Floats, count: Size, size: Size, ridge: Real) -> None:
    """Replace `right` by (gram + ridge·I)⁻¹·right, as `cholesky.solve_hermitian` does."""
    f = tl.program_id(0).to(tl.int64) * _FREQUENCIES + tl.arange(0, _FREQUENCIES)
    matrix, vector = gram + _first_row(f, size * (size + 1) // 2), right + _first_row(f, size)
    mask = f < count
    for i in range(size):
        row = matrix + i * (i + 1) // 2 * _PAIR
        pivot = tl.load(row + i * _PAIR, mask, 0.0)
        floor = tl.maximum(pivot * (_ROUNDING * size.to(tl.float32)), ridge)
        real, imag = _load(vector + i * _PAIR, mask)
        for j in range(i):
            above = matrix + j * (j + 1) // 2 * _PAIR
            a, b = _load(row + j * _PAIR, mask)
            for k in range(j):
                p, q = _load(row + k * _PAIR, mask)
                r, s = _load(above + k * _PAIR, mask)
                a, b = a - p * r - q * s, b - q * r + p * s
            scale = tl.load(above + j * _PAIR, mask, 0.0)
            a, b = a * scale, b * scale
            _store(row + j * _PAIR, a, b, mask)
            c, d = _load(vector + j * _PAIR, mask)
            pivot, real, imag = pivot - a * a - b * b, real - a * c + b * d, imag - a * d - b * c
        reciprocal = 1 / tl.sqrt(tl.maximum(pivot, 0.0) + floor)
        tl.store(row + i * _PAIR, reciprocal, mask)
        _store(vector + i * _PAIR, real * reciprocal, imag * reciprocal, mask)
    for done in range(size):
        last = size - 1 - done
        real, imag = _load(vector + last * _PAIR, mask)
        for k in range(last + 1, size):
            a, b = _load(matrix + (k * (k + 1) // 2 + last) * _PAIR, mask)
            c, d = _load(vector + k * _PAIR, mask)
            real, imag = real - a * c - b * d, imag - a * d + b * c
        reciprocal = tl.load(matrix + (last * (last + 1) // 2 + last) * _PAIR, mask, 0.0)
        _store(vector + last * _PAIR, real * reciprocal, imag * reciprocal, mask)
