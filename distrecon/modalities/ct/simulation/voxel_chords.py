"""Exact line integrals through cubic voxels, along the rays of any geometry."""

import math

import numpy as np

from distrecon.modalities.ct.simulation.phantom import Doubles
from distrecon.modalities.ct.simulation.rays import Rays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.compiling import compiled

_SAMPLES = 2  # rays along each side of a pixel
_LEAST_SLANT = 1e-12


def voxel_integrals(mu: Floats, first_z: float, rays: Rays) -> Floats:
    """Return the line integrals (row, column), each averaged over its pixel.

    `mu` is the attenuation per voxel of path, as (y, x, z). It is centred on the axis, and its
    first slice lies at `first_z`.
    """
    corner = first_z - 0.5, -mu.shape[0] / 2, -mu.shape[1] / 2
    points, total = rays.points - np.outer(corner, (1, 0, 0)), np.zeros(rays.frame_shape)
    down, across = rays.within_pixel(_SAMPLES)
    _add_rays(mu, points, rays.directions, down, across, total)
    return (total / (len(down) * len(across))).astype(np.float32)


@compiled()
def _add_rays(
    mu: Floats, points: Doubles, directions: Doubles, down: Doubles, across: Doubles, total: Doubles
) -> None:
    p, d = np.empty(3), np.empty(3)
    for column in range(total.shape[1]):
        for row in range(total.shape[0]):
            for dr in down:
                for dc in across:
                    r, c = row + dr, column + dc
                    for k in range(3):
                        p[k] = points[k, 0] + points[k, 1] * r + points[k, 2] * c
                        d[k] = directions[k, 0] + directions[k, 1] * r + directions[k, 2] * c
                        d[k] = math.copysign(max(abs(d[k]), _LEAST_SLANT), d[k])
                    total[row, column] += _along(mu, p, d)


@compiled()
def _along(mu: Floats, p: Doubles, d: Doubles) -> float:
    """Integrate along p + λ·d from one voxel's face to the next, after Amanatides and Woo."""
    ny, nx, nz = mu.shape
    at, end = -math.inf, math.inf
    for k, count in enumerate((nz, ny, nx)):
        low, high = -p[k] / d[k], (count - p[k]) / d[k]
        at, end = max(at, min(low, high)), min(end, max(low, high))
    if at >= end:
        return 0.0
    z, step_z, next_z, every_z = _entry(p[0], d[0], at, nz)
    y, step_y, next_y, every_y = _entry(p[1], d[1], at, ny)
    x, step_x, next_x, every_x = _entry(p[2], d[2], at, nx)
    total = 0.0
    while 0 <= z < nz and 0 <= y < ny and 0 <= x < nx:
        face = min(next_z, next_y, next_x)
        total += mu[y, x, z] * (face - at)
        at = face
        if face == next_x:
            x, next_x = x + step_x, next_x + every_x
        elif face == next_y:
            y, next_y = y + step_y, next_y + every_y
        else:
            z, next_z = z + step_z, next_z + every_z
    return total * math.sqrt(d[0] ** 2 + d[1] ** 2 + d[2] ** 2)


@compiled()
def _entry(p: float, d: float, at: float, count: int) -> tuple[int, int, float, float]:
    """Return, along one axis, the first index, its step, the λ of the next face, and its step."""
    index = min(max(math.floor(p + at * d), 0), count - 1)
    return index, 1 if d > 0 else -1, (index + (d > 0) - p) / d, 1 / abs(d)
