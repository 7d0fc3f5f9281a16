"""Numba kernels for split Bregman's proximal map of an energy, on one channel (z, y, x)."""

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import vectorised
from distrecon.priors.variational.differences import Triple


@vectorised
def update_primal(
    noisy: Floats, weight: float, scales: Triple, p: Floats, z: int, x: Floats
) -> None:
    """Set the picture x to slice z of noisy + weight·div p."""
    rows, columns = x.shape
    sz = np.float32(weight * scales[0])
    sy = np.float32(weight * scales[1])
    sx = np.float32(weight * scales[2])
    outside = np.zeros(columns, np.float32)
    for y in range(rows):
        pz, py, px, source, out = p[0, z, y], p[1, z, y], p[2, z, y], noisy[z, y], x[y]
        below = p[0, z - 1, y] if z > 0 else outside
        behind = p[1, z, y - 1] if y > 0 else outside
        out[0] = source[0] + sz * (pz[0] - below[0]) + sy * (py[0] - behind[0]) + sx * px[0]
        for left in range(columns - 1):  # from zero, so that LLVM knows no index is negative
            i = left + 1
            across_rows = sz * (pz[i] - below[i]) + sy * (py[i] - behind[i])
            out[i] = source[i] + (across_rows + sx * (px[i] - px[left]))


@vectorised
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


@vectorised
def ascend(x: Floats, p: Floats, grad: Floats, ascent: Triple, scales: Triple) -> None:
    """Take a dual step on p in every slice, and subtract the divergence of p from `grad`."""
    for z in range(len(x)):
        update_dual(x, ascent, scales, p, z)
        update_primal(grad, -1.0, scales, p, z, grad[z])


@vectorised
def update_residual(x: Floats, before: Floats, now: Floats) -> None:
    """Turn the picture `now` into 2·now − before − x, and keep it in `before`."""
    here, last, out = x.ravel(), before.ravel(), now.ravel()
    for i in range(len(out)):
        out[i], last[i] = (out[i] - last[i]) + (out[i] - here[i]), out[i]


@vectorised
def relax(residuals: Floats, couplings: Triple, z: int, x: Floats) -> None:
    """Add one Gauss-Seidel sweep on (I − Σ coupling·∂²)·e = residual to slice z of x.

    Red voxels go before black ones. `residuals` is a ring of slices.
    """
    (slices, rows, columns), ring = x.shape, len(residuals)
    inverse = 1 / (1 + 2 * sum(couplings))
    gain, cz = np.float32(inverse), np.float32(couplings[0] * inverse)
    cy, cx = np.float32(couplings[1] * inverse), np.float32(couplings[2] * inverse)
    odd, outside = (np.arange(columns + 1) % 2).astype(np.float32), np.zeros(columns, np.float32)
    padded = np.zeros(columns + 2, np.float32)
    for y in range(rows):
        own, out, black = residuals[z % ring, y], x[z, y], odd[(z + y) % 2 :]
        below = residuals[(z - 1) % ring, y] if z > 0 else outside
        above = residuals[(z + 1) % ring, y] if z + 1 < slices else outside
        behind = residuals[z % ring, y - 1] if y > 0 else outside
        ahead = residuals[z % ring, y + 1] if y + 1 < rows else outside
        for i in range(columns):
            padded[i + 1] = own[i]
        for i in range(columns):
            reds = cz * (below[i] + above[i]) + cy * (behind[i] + ahead[i])
            out[i] += gain * (own[i] + black[i] * (reds + cx * (padded[i] + padded[i + 2])))


@vectorised
def prox(
    noisy: Floats,
    weight: float,
    scales: Triple,
    ascent: Triple,
    iterations: int,
    p: Floats,
    x: Floats,
    rings: Floats,
) -> None:
    """Update the dual variable p (component, z, y, x), and write the result to x.

    All iterations cross the volume together, each two slices behind the one before it. So a slice
    is fetched from memory once. `rings` is room for twice 2·iterations + 2 slices, or twice all.
    """
    slices, ring, before, residuals = len(noisy), rings.shape[1], rings[0], rings[1]
    penalty = ascent[0] * weight
    couplings = penalty * scales[0] ** 2, penalty * scales[1] ** 2, penalty * scales[2] ** 2
    for front in range(slices + 2 * iterations):
        if front < slices:
            update_primal(noisy, weight, scales, p, front, x[front])
            update_primal(noisy, weight, scales, p, front, before[front % ring])
        for iteration in range(iterations):
            z = front - 1 - 2 * iteration
            if 0 <= z < slices:
                update_dual(x, ascent, scales, p, z)
                update_primal(noisy, weight, scales, p, z, residuals[z % ring])
                update_residual(x[z], before[z % ring], residuals[z % ring])
            if 0 < z <= slices:
                relax(residuals, couplings, z - 1, x)
