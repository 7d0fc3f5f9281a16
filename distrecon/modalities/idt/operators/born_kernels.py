"""Numba kernels of the Born model, for a range of tiles of frequencies.

At one frequency, frame i's spectrum is Σ_side Σ_n first·ratio^n·x[side, n] over the slices n.
The factors `first` and `ratio` are generated for a tile, used while it is in the cache, and never
stored. Arrays have the axes that passband.py gives them. `leds` has a row for each frame: na_row,
na_col, the brightness, and the turns that the pupil adds to the direct light.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics import simd
from distrecon.numerics.arrays import Floats
from distrecon.numerics.cholesky import solve_hermitian
from distrecon.numerics.simd import LANES, Real, conj, helper, kernel, load, load_real, pair, store


class Constants(NamedTuple):
    """The optics, with lengths in wavelengths."""

    pupil_squared: float
    index_squared: float
    z_start: float
    z_step: float
    gain: float
    """The scale of `first`: its size is gain over the axial NA, sqrt(n0² − λ²|u_i ± u|²)."""
    aberration: Floats
    """The pupil's phase in turns, as coefficients c[i, j] of na_rowⁱ·na_colʲ. It may be empty."""


class _Transfer(NamedTuple):
    """One tile's transfer functions, with the leading axes (LED, side)."""

    passes: NDArray[np.bool_]
    """Whether any lane lies in the pupil. If not, the other fields hold nothing."""
    first: Floats
    ratio: Floats
    turns: Floats
    """The phase of `ratio` in turns: ratio = exp(2πi·turns)."""


@helper
def _new_transfer(leds: int) -> _Transfer:
    return _Transfer(
        np.empty((leds, 2), np.bool_),
        np.empty((leds, 2, 2, LANES), np.float32),
        np.empty((leds, 2, 2, LANES), np.float32),
        np.empty((leds, 2, LANES), np.float32),
    )


@helper
def _pupil_turns(c: Floats, row: Real, column: Real) -> Real:
    turns = simd.fill(0)
    for i in range(len(c) - 1, -1, -1):
        inner = simd.fill(0)
        for j in range(len(c) - 1 - i, -1, -1):
            inner = inner * column + c[i, j]
        turns = turns * row + inner
    return turns


@helper
def _generate(h: _Transfer, frequencies: Floats, tile: int, leds: Floats, c: Constants) -> None:
    row, column = load_real(frequencies, (tile, 0)), load_real(frequencies, (tile, 1))
    square = row * row + column * column
    for led in range(len(leds)):
        led_square = leds[led, 0] ** 2 + leds[led, 1] ** 2
        led_axial = np.sqrt(c.index_squared - led_square)
        cross = (row * leds[led, 0] + column * leds[led, 1]) * 2
        for side in range(2):
            sign = 1 - 2 * side
            growth = square + cross * sign  # |u_i ± u|² − |u_i|²
            inside = simd.if_less(growth, c.pupil_squared - led_square, 1, 0)
            h.passes[led, side] = simd.any_nonzero(inside)
            if h.passes[led, side]:
                growth = growth * inside
                axial = simd.sqrt(c.index_squared - led_square - growth)
                rate = growth * sign / (axial + led_axial)  # ∓Δkz, without cancellation
                start = rate * c.z_start
                if len(c.aberration):
                    way = inside * sign
                    turns = _pupil_turns(
                        c.aberration, row * way + leds[led, 0], column * way + leds[led, 1]
                    )
                    start = start + (turns - leds[led, 3]) * sign
                size = inside * (c.gain * leds[led, 2]) / axial
                store(h.first, (led, side), simd.phasor(start) * size)
                store(h.ratio, (led, side), simd.phasor(rate * c.z_step))
                simd.store_real(h.turns, (led, side), rate * c.z_step)


@helper
def _predict(h: _Transfer, led: int, x: Floats, tile: int) -> simd.Complex:
    spectrum = pair(0, 0)
    for side in range(2):
        if h.passes[led, side]:
            ratio, series = load(h.ratio, (led, side)), pair(0, 0)
            for n in range(x.shape[2] - 1, -1, -1):  # Horner's rule
                series = series * ratio + load(x, (tile, side, n))
            spectrum = spectrum + series * load(h.first, (led, side))
    return spectrum


@helper
def _add_back(h: _Transfer, led: int, spectrum: simd.Complex, total: Floats, tile: int) -> None:
    for side in range(2):
        if h.passes[led, side]:
            ratio = conj(load(h.ratio, (led, side)))
            term = spectrum * conj(load(h.first, (led, side)))
            for n in range(total.shape[2]):
                store(total, (tile, side, n), load(total, (tile, side, n)) + term)
                term = term * ratio


@kernel
def forward(
    start: int, stop: int, frequencies: Floats, leds: Floats, c: Constants, x: Floats, out: Floats
) -> None:
    """Write the spectra B·x to `out`."""
    h = _new_transfer(len(leds))
    for tile in range(start, stop):
        _generate(h, frequencies, tile, leds, c)
        for led in range(len(leds)):
            store(out, (tile, led), _predict(h, led, x, tile))


@kernel
def add_adjoint(
    start: int, stop: int, frequencies: Floats, leds: Floats, c: Constants, y: Floats, total: Floats
) -> None:
    """Add Bᴴ·y to `total`."""
    h = _new_transfer(len(leds))
    for tile in range(start, stop):
        _generate(h, frequencies, tile, leds, c)
        for led in range(len(leds)):
            _add_back(h, led, load(y, (tile, led)), total, tile)


@kernel
def add_product(
    start: int, stop: int, frequencies: Floats, leds: Floats, c: Constants, x: Floats, total: Floats
) -> None:
    """Add BᴴB·x to `total`."""
    h = _new_transfer(len(leds))
    for tile in range(start, stop):
        _generate(h, frequencies, tile, leds, c)
        for led in range(len(leds)):
            _add_back(h, led, _predict(h, led, x, tile), total, tile)


@helper
def _geometric_sum(turns: Real, count: int) -> simd.Complex:
    """Return the sum of exp(2πi·n·turns) over 0 ≤ n < count."""
    turns = turns - simd.rint(turns)
    dirichlet = simd.sin_pi(turns * count) / simd.sin_pi(turns)
    size = simd.if_less(simd.fabs(turns), 1e-12, count, dirichlet)
    return simd.phasor(turns * (0.5 * (count - 1))) * size


@kernel
def add_step_by_frames(
    start: int,
    stop: int,
    frequencies: Floats,
    leds: Floats,
    c: Constants,
    v: Floats,
    y: Floats,
    gamma: float,
    total: Floats,
) -> None:
    """Add Bᴴ(I/γ + BBᴴ)⁻¹(y − Bv) to `total`: a system with one row for each frame.

    `y` becomes B·(v + that step). If it has no frames, they count as blank. If `total` has no
    tiles, the step is not added.
    """
    h = _new_transfer(len(leds))
    lit = np.empty(len(leds), np.int64)
    matrix = np.empty((len(leds), len(leds), 2, LANES), np.float32)
    vector = np.empty((len(leds), 2, LANES), np.float32)
    for tile in range(start, stop):
        _generate(h, frequencies, tile, leds, c)
        size = 0
        for led in range(len(leds)):
            if h.passes[led, 0] or h.passes[led, 1]:
                lit[size] = led
                measured = load(y, (tile, led)) if y.shape[1] else pair(0, 0)
                store(vector, (size,), measured - _predict(h, led, v, tile))
                size += 1
            elif y.shape[1]:
                store(y, (tile, led), pair(0, 0))
        for i in range(size):
            for j in range(i + 1):
                entry = pair(0, 0)
                for side in range(2):
                    a, b = (lit[i], side), (lit[j], side)
                    if h.passes[a] and h.passes[b]:
                        turns = load_real(h.turns, a) - load_real(h.turns, b)
                        first = load(h.first, a) * conj(load(h.first, b))
                        entry = entry + first * _geometric_sum(turns, v.shape[2])
                store(matrix, (i, j), entry)
        solve_hermitian(matrix, 1 / gamma, vector, size)
        for i in range(size):
            if len(total):
                _add_back(h, lit[i], load(vector, (i,)), total, tile)
            if y.shape[1]:
                store(y, (tile, lit[i]), load(y, (tile, lit[i])) - load(vector, (i,)) * (1 / gamma))


@kernel
def add_step_by_unknowns(
    start: int,
    stop: int,
    frequencies: Floats,
    leds: Floats,
    c: Constants,
    v: Floats,
    y: Floats,
    gamma: float,
    total: Floats,
) -> None:
    """Add (I/γ + BᴴB)⁻¹Bᴴ(y − Bv) to `total`, by a system with one row for each unknown.

    The step equals that of `add_step_by_frames`, and `y` and `total` are treated as they are there.
    """
    h = _new_transfer(len(leds))
    slices = v.shape[2]
    size = 2 * slices
    matrix = np.empty((size, size, 2, LANES), np.float32)
    vector = np.empty((size, 2, LANES), np.float32)
    row = np.empty((size, 2, LANES), np.float32)  # one row of B
    blank = y.shape[1] == 0
    z = np.empty((1, 2, slices, 2, LANES), np.float32)
    for tile in range(start, stop):
        _generate(h, frequencies, tile, leds, c)
        matrix[:] = 0
        vector[:] = 0
        if blank:  # solve for v + step itself, which may be far smaller than v
            for i in range(size):
                store(vector, (i,), load(v, (tile, i // slices, i % slices)) * (1 / gamma))
        for led in range(len(leds)):
            if not (h.passes[led, 0] or h.passes[led, 1]):
                continue
            for side in range(2):
                entry, ratio = pair(0, 0), pair(0, 0)
                if h.passes[led, side]:
                    entry, ratio = load(h.first, (led, side)), load(h.ratio, (led, side))
                for n in range(slices):
                    store(row, (side * slices + n,), entry)
                    entry = entry * ratio
            misfit = pair(0, 0) if blank else load(y, (tile, led)) - _predict(h, led, v, tile)
            for i in range(size):
                entry = conj(load(row, (i,)))
                store(vector, (i,), load(vector, (i,)) + entry * misfit)
                for j in range(i + 1):
                    store(matrix, (i, j), load(matrix, (i, j)) + entry * load(row, (j,)))
        solve_hermitian(matrix, 1 / gamma, vector, size)
        for i in range(size):
            place = (tile, i // slices, i % slices)
            step = load(vector, (i,)) - load(v, place) if blank else load(vector, (i,))
            store(z, (0, i // slices, i % slices), load(v, place) + step)
            if len(total):
                store(total, place, load(total, place) + step)
        for led in range(y.shape[1]):
            store(y, (tile, led), _predict(h, led, z, 0))
