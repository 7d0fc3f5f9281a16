"""Numba kernels that move spectra between the FFT's layout and the passband's tiles."""

import math

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import kernel, load, load_complex64, pair, store, store_complex64

Spectrum = NDArray[np.complex64]
"""A real FFT's half plane, flattened."""
Starts = NDArray[np.int64]

_UNITARY = math.sqrt(0.5)


@kernel
def split_sides(delta_n: Spectrum, kappa: Spectrum, starts: Starts, z: int, out: Floats) -> None:
    """Write the coefficients of slice z."""
    for tile, start in enumerate(starts):
        turned = load_complex64(delta_n, (start,)) * pair(0, _UNITARY)
        absorbed = load_complex64(kappa, (start,)) * -_UNITARY
        store(out, (tile, 0, z), absorbed + turned)
        store(out, (tile, 1, z), absorbed - turned)


@kernel
def join_sides(sides: Floats, starts: Starts, z: int, delta_n: Spectrum, kappa: Spectrum) -> None:
    """Undo `split_sides`."""
    for tile, start in enumerate(starts):
        plus, minus = load(sides, (tile, 0, z)), load(sides, (tile, 1, z))
        store_complex64(delta_n, (start,), (minus - plus) * pair(0, _UNITARY))
        store_complex64(kappa, (start,), (plus + minus) * -_UNITARY)


@kernel
def gather(spectrum: Spectrum, starts: Starts, frame: int, tiles: Floats) -> None:
    """Copy one frame's spectrum into tiles."""
    for tile, start in enumerate(starts):
        store(tiles, (tile, frame), load_complex64(spectrum, (start,)))


@kernel
def scatter(tiles: Floats, starts: Starts, frame: int, spectrum: Spectrum) -> None:
    """Undo `gather`."""
    for tile, start in enumerate(starts):
        store_complex64(spectrum, (start,), load(tiles, (tile, frame)))
