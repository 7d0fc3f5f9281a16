"""Exact line integrals through square voxels. They share no code with the projector."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats

_SIDE = 0.5  # of a fine voxel, in pixels
_LEAST_SLANT = 1e-4


def fine_line_integrals(fine: Floats, angle_rad: float, columns: int, centre: float) -> Floats:
    """Return the line integrals (row, column), each averaged over its pixel's width.

    `fine` is the attenuation per pixel of path, as (y, x, z), in voxels of half a pixel in y and x.
    The shadow of such a voxel is a trapezium, which falls on one pixel or on two.
    """
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    places = (np.arange(len(fine)) - (len(fine) - 1) / 2) * _SIDE
    middles = (centre + places * cos - places[:, None] * sin).ravel()
    a, b = (max(abs(each) * _SIDE / 2, _LEAST_SLANT) for each in (cos, sin))
    first = np.rint(middles - a - b).astype(int)
    share = _share_before(first + 0.5 - middles, a, b)
    pixels = np.stack([first, first + 1], 1).clip(-1, columns) + 1
    areas = _SIDE**2 * np.stack([share, 1 - share], 1)
    shadows = scipy.sparse.csc_array(
        (areas.ravel().astype(np.float32), pixels.ravel(), np.arange(0, pixels.size + 1, 2)),
        shape=(columns + 2, len(middles)),
    )
    return np.asarray((shadows @ fine.reshape(len(middles), -1))[1:-1].T)


def _share_before(edges: NDArray[np.float64], a: float, b: float) -> NDArray[np.float64]:
    """Return how much of the convolution of two boxes, of half-widths a and b, precedes an edge."""
    corners = ((a + b, 1), (a - b, -1), (b - a, -1), (-a - b, 1))
    return np.asarray(sum(sign * (edges + at).clip(0) ** 2 for at, sign in corners) / (8 * a * b))
