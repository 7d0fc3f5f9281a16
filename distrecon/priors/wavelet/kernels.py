"""Numba kernels for one level of the transform, on the corner (rows, columns) of a picture."""

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import vectorised

TAPS = 8


@vectorised
def places(length: int) -> NDArray[np.uint32]:
    """Return the wrapped sample indices of a line. Pair i takes `TAPS` of them, from 2·i on."""
    paired = length - length % 2
    return ((np.arange(paired + TAPS - 2) - (TAPS // 2 - 1)) % max(paired, 1)).astype(np.uint32)


@vectorised
def split(source: Floats, rows: int, columns: int, filters: Floats, target: Floats) -> None:
    """Write the four bands to the same corner of `target`, which is another array."""
    down, across = places(rows), places(columns)
    lines = np.empty((2, columns), np.float32)
    phases = np.empty((2, len(across) // 2), np.float32)
    for i in range(rows // 2):
        lines[:] = 0
        low, high = lines[0], lines[1]
        for tap in range(TAPS):
            row, for_low, for_high = source[down[2 * i + tap]], filters[0, tap], filters[1, tap]
            for j in range(columns):
                low[j] += for_low * row[j]
                high[j] += for_high * row[j]
        _split_line(low, across, filters, phases, target[i, :columns])
        _split_line(high, across, filters, phases, target[(rows + 1) // 2 + i, :columns])
    if rows % 2:
        last = source[rows - 1, :columns]
        _split_line(last, across, filters, phases, target[rows // 2, :columns])


@vectorised
def merge(source: Floats, rows: int, columns: int, filters: Floats, target: Floats) -> None:
    """Invert `split`: join the four bands in the corner of `source` into that of `target`."""
    down, across = places(rows), places(columns)
    low, high = np.empty(columns, np.float32), np.empty(columns, np.float32)
    phases = np.empty((2, len(across) // 2), np.float32)
    target[:rows, :columns] = 0
    for i in range(rows // 2):
        _merge_line(source[i, :columns], across, filters, phases, low)
        _merge_line(source[(rows + 1) // 2 + i, :columns], across, filters, phases, high)
        for tap in range(TAPS):
            row, for_low, for_high = target[down[2 * i + tap]], filters[0, tap], filters[1, tap]
            for j in range(columns):
                row[j] += for_low * low[j] + for_high * high[j]
    if rows % 2:
        last = target[rows - 1, :columns]
        _merge_line(source[rows // 2, :columns], across, filters, phases, last)


@vectorised
def _split_line(
    line: Floats, across: NDArray[np.uint32], filters: Floats, phases: Floats, bands: Floats
) -> None:
    even, odd, pairs = phases[0], phases[1], len(line) // 2
    for j in range(len(even)):
        even[j], odd[j] = line[across[2 * j]], line[across[2 * j + 1]]
    for band in range(2):
        out, f = bands[band * (len(line) - pairs) :], filters[band]
        f0, f1, f2, f3, f4, f5, f6, f7 = f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7]
        for j in range(pairs):
            first = f0 * even[j] + f1 * odd[j] + f2 * even[j + 1] + f3 * odd[j + 1]
            out[j] = first + f4 * even[j + 2] + f5 * odd[j + 2] + f6 * even[j + 3] + f7 * odd[j + 3]
    if len(line) % 2:
        bands[pairs] = line[-1]


@vectorised
def _merge_line(
    bands: Floats, across: NDArray[np.uint32], filters: Floats, phases: Floats, line: Floats
) -> None:
    pairs = len(line) // 2
    high = bands[len(line) - pairs :]
    phases[:] = 0
    for tap in range(TAPS):
        out, for_low, for_high = phases[tap % 2, tap // 2 :], filters[0, tap], filters[1, tap]
        for j in range(pairs):
            out[j] += for_low * bands[j] + for_high * high[j]
    line[:] = 0
    for j in range(phases.shape[1]):
        line[across[2 * j]] += phases[0, j]
        line[across[2 * j + 1]] += phases[1, j]
    if len(line) % 2:
        line[-1] = bands[pairs]
