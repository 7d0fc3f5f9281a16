"""The Numba kernel for one step of a damped wave equation, on volumes (c, z, y, x).

A row is crossed in vectors, of which the last overlaps the one before it. So rows must be at least
`LANES` long, and nothing may be updated in place.
"""

import math

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import LANES, fabs, fill, helper, if_less, kernel, sqrt
from distrecon.numerics.simd import load_real as load
from distrecon.numerics.simd import store_real as store
from distrecon.priors.variational.differences import Triple

_LEAST_FLOOR = 1e-30  # so that 0/0 is 0


@kernel
def advance(
    band: tuple[int, int, int],
    old: tuple[Floats, Floats, Floats, Floats],
    is_target: bool,
    scales: Triple,
    phi: Triple,
    factors: Triple,
    new: Floats,
) -> float:
    """Step one channel's rows first..last in every slice. Returns the largest move, or NaN.

    `band` is the channel, first and last. `old` is x, its move, the point where the forces act,
    and the data term's gradient there or its target. `phi` is φ's floor, growth and unit.
    `factors` are the momentum, the gain on the forces and the energy's weight. `new` takes x and
    its move.
    """
    (c, first, last), (momentum, gain, weight) = band, factors
    x, move, at, data = old[0][c], old[1][c], old[2][c], old[3][c]
    new_x, new_move, (slices, _, columns) = new[0, c], new[1, c], x.shape
    sz, sy, sx = scales[0] * weight, scales[1] * weight, scales[2] * weight
    # The flux is kept for two slices along z, for two rows along y, and after a zero along x.
    pz = np.zeros((2, last - first + 1 if slices > 1 else 0, columns), np.float32)
    py, px = np.zeros((2, columns), np.float32), np.zeros(columns + 1, np.float32)
    spare, largest, total = np.empty(LANES, np.float32), fill(0), fill(0)
    for z in range(slices):
        py[:] = 0
        for y in range(max(first - 1, 0), last):
            row = y - first + 1
            _flux(at, z, y, scales, phi, pz, row, py, px, spare)
            for start in range(0, columns if y >= first else 0, LANES):
                i = min(start, columns - LANES)
                grad = load(data, (z, y, i))
                if is_target:
                    grad = if_less(fabs(grad), math.inf, load(at, (z, y, i)) - grad, 0)
                grad = grad - (load(px, (i + 1,)) - load(px, (i,))) * sx
                grad = grad - (load(py, (y & 1, i)) - load(py, (~y & 1, i))) * sy
                if slices > 1:
                    grad = grad - (load(pz, (z & 1, row, i)) - load(pz, (~z & 1, row, i))) * sz
                moved = load(move, (z, y, i)) * momentum - grad * gain
                store(new_x, (z, y, i), load(x, (z, y, i)) + moved)
                store(new_move, (z, y, i), moved)
                largest, total = if_less(largest, fabs(moved), fabs(moved), largest), total + moved
    store(spare, (0,), largest + total * 0)  # comparisons pass over NaN, and sums do not
    return float(spare.max())


@helper
def _flux(
    at: Floats,
    z: int,
    y: int,
    scales: Triple,
    phi: Triple,
    pz: Floats,
    row: int,
    py: Floats,
    px: Floats,
    spare: Floats,
) -> None:
    """Keep φ'(‖d‖)·d/‖d‖ along one row, for d = ∇at / unit."""
    slices, rows, columns = at.shape
    floor, growth, unit = max(phi[0], _LEAST_FLOOR), phi[1], phi[2]
    above, ahead, end = min(z + 1, slices - 1), min(y + 1, rows - 1), columns - LANES
    for lane in range(LANES):  # the last vector's neighbours to the right
        spare[lane] = at[z, y, min(end + lane + 1, columns - 1)]
    for start in range(0, columns, LANES):
        i = min(start, end)
        here, right = load(at, (z, y, i)), load(at, (z, y, i + 1)) if i < end else load(spare, (0,))
        dy = (load(at, (z, ahead, i)) - here) * (scales[1] / unit)
        dx = (right - here) * (scales[2] / unit)
        if slices > 1:
            dz = (load(at, (above, y, i)) - here) * (scales[0] / unit)
            share = 1 / sqrt((dz * dz + dy * dy + dx * dx) * growth + floor)
            store(pz, (z & 1, row, i), dz * share)
        else:
            share = 1 / sqrt((dy * dy + dx * dx) * growth + floor)
        store(py, (y & 1, i), dy * share)
        store(px, (i + 1,), dx * share)
