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
    """Write the two sides' coefficients of slice z to `out`, from its channels' spectra."""
    for tile, start in enumerate(starts):
        turned = load_complex64(delta_n, (start,)) * pair(0, _UNITARY)
        absorbed = load_complex64(kappa, (start,)) * -_UNITARY
        store(out, (tile, 0, z), absorbed + turned)
        store(out, (tile, 1, z), absorbed - turned)


@kernel
def join_sides(sides: Floats, starts: Starts, z: int, delta_n: Spectrum, kappa: Spectrum) -> None:
    """Write the spectra of delta_n and kappa in slice z, from the two sides' coefficients."""
    for tile, start in enumerate(starts):
        plus, minus = load(sides, (tile, 0, z)), load(sides, (tile, 1, z))
        store_complex64(delta_n, (start,), (minus - plus) * pair(0, _UNITARY))
        store_complex64(kappa, (start,), (plus + minus) * -_UNITARY)


@kernel
def to_tiles(spectrum: Spectrum, starts: Starts, frame: int, tiles: Floats) -> None:
    """Copy one frame's spectrum into tiles."""
    for tile, start in enumerate(starts):
        store(tiles, (tile, frame), load_complex64(spectrum, (start,)))


@kernel
def from_tiles(tiles: Floats, starts: Starts, frame: int, spectrum: Spectrum) -> None:
    """Copy one frame's spectrum out of the tiles, into the FFT's layout."""
    for tile, start in enumerate(starts):
        store_complex64(spectrum, (start,), load(tiles, (tile, frame)))
