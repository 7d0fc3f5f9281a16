"""Numba kernels for the proximal map of an energy, on one channel (z, y, x)."""

import numpy as np
from numba import njit

from distrecon.cpu.arrays import Floats
from distrecon.priors.variational.differences import Triple

_vectorised = njit(nogil=True, cache=True, fastmath=True, error_model="numpy")


@_vectorised
def update_primal(
    noisy: Floats, weight: float, scales: Triple, p: Floats, z: int, x: Floats
) -> None:
    """Set x = noisy + weight·div p in slice z."""
    _, rows, columns = x.shape
    sz, sy, sx = (
        np.float32(weight * scales[0]),
        np.float32(weight * scales[1]),
        np.float32(weight * scales[2]),
    )
    outside = np.zeros(columns, np.float32)
    for y in range(rows):
        pz, py, px, source, out = p[0, z, y], p[1, z, y], p[2, z, y], noisy[z, y], x[z, y]
        below = p[0, z - 1, y] if z > 0 else outside
        behind = p[1, z, y - 1] if y > 0 else outside
        out[0] = source[0] + sz * (pz[0] - below[0]) + sy * (py[0] - behind[0]) + sx * px[0]
        for left in range(columns - 1):  # from zero, so that LLVM knows no index is negative
            i = left + 1
            divergence = (
                sz * (pz[i] - below[i]) + sy * (py[i] - behind[i]) + sx * (px[i] - px[left])
            )
            out[i] = source[i] + divergence


@_vectorised
def update_dual(x: Floats, ascent: Triple, scales: Triple, p: Floats, z: int) -> None:
    """Shrink p + step·∇x into p, in slice z. `ascent` is the step, and φ's floor and growth."""
    step, floor, growth = np.float32(ascent[0]), np.float32(ascent[1]), np.float32(ascent[2])
    slices, rows, columns = x.shape
    sz, sy, sx = np.float32(scales[0]), np.float32(scales[1]), np.float32(scales[2])
    one = np.float32(1)
    right = np.empty(columns, np.float32)
    for y in range(rows):
        pz, py, px, here = p[0, z, y], p[1, z, y], p[2, z, y], x[z, y]
        above, ahead = x[min(z + 1, slices - 1), y], x[z, min(y + 1, rows - 1)]
        for i in range(columns - 1):
            right[i] = here[i + 1]
        right[-1] = here[-1]
        for i in range(columns):
            dz, dy = sz * (above[i] - here[i]), sy * (ahead[i] - here[i])
            dx = sx * (right[i] - here[i])
            a, b, c = pz[i] + step * dz, py[i] + step * dy, px[i] + step * dx
            if floor:
                shrink = one / (one + step * np.sqrt(floor + growth * (dz**2 + dy**2 + dx**2)))
            else:
                shrink = one / np.sqrt(max(one, a * a + b * b + c * c))
            pz[i], py[i], px[i] = a * shrink, b * shrink, c * shrink


@_vectorised
def prox(
    noisy: Floats,
    weight: float,
    scales: Triple,
    ascent: Triple,
    iterations: int,
    p: Floats,
    x: Floats,
) -> None:
    """Update the dual variable p (component, z, y, x), and write the result to x.

    All iterations cross the volume together, each one slice behind the one before it. So a slice
    is fetched from memory once, and not once an iteration.
    """
    slices = len(noisy)
    for front in range(slices + iterations):
        for iteration in range(iterations + 1):
            z = front - iteration
            if 0 <= z < slices:
                update_primal(noisy, weight, scales, p, z, x)
            if iteration < iterations and 0 < z <= slices:
                update_dual(x, ascent, scales, p, z - 1)
