"""Exact line integrals through ellipsoids, along the rays of any geometry."""

import math
from collections.abc import Sequence

import numpy as np

from distrecon.modalities.ct.simulation.phantom import Doubles, Ellipsoid
from distrecon.modalities.ct.simulation.rays import Rays
from distrecon.numerics.arrays import Floats

_SAMPLES = 4  # rays along each side of a pixel
_BAND_PIXELS = 2048  # so that the rays of a band of rows stay in the cache
_LEAST_ROUNDNESS = 1e-9


def shape_integrals(shapes: Sequence[Ellipsoid], rays: Rays) -> Floats:
    """Return the line integrals (row, column), each averaged over its pixel.

    The shapes must lie in front of the source. Where a shape is the unit sphere, the line p + λ·d
    is inside it over a range of λ of 2·√(|d|² − |p × d|²) / |d|². Each of these squares is a
    quadratic form in (1, row, column).
    """
    total, (down, across) = np.zeros(rays.frame_shape), rays.within_pixel(_SAMPLES)
    true_length = rays.directions.T @ rays.directions
    for shape in shapes:
        length, inside = _forms(shape, rays)
        rows, columns = _shadow(inside, rays.frame_shape)
        if not columns:
            continue
        c, step = np.add.outer(across, columns).ravel(), max(_BAND_PIXELS // len(columns), 1)
        for first in rows[::step]:
            band = range(first, min(first + step, rows.stop))
            r = np.add.outer(down, band).ravel()
            chords = _evaluate(inside, r, c).clip(0) * _evaluate(true_length, r, c)
            chords = np.sqrt(chords) / _evaluate(length, r, c)
            means = chords.reshape(len(down), len(band), len(across), -1).mean(0).mean(1)
            total[first : band.stop, columns.start : columns.stop] += 2 * shape.mu * means
    return total.astype(np.float32)


def _forms(shape: Ellipsoid, rays: Rays) -> tuple[Doubles, Doubles]:
    """Return the matrices of the forms |d|² and |d|² − |p × d|²."""
    cos, sin = math.cos(shape.turn_rad), math.sin(shape.turn_rad)
    to_sphere = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]) / np.c_[list(shape.radii)]
    p = to_sphere @ (rays.points - np.outer(shape.centre, (1, 0, 0)))
    d = to_sphere @ rays.directions
    moment = _cross(p[:, 0]) @ d
    moment[:, 1:] -= _cross(d[:, 0]) @ p[:, 1:]
    return d.T @ d, d.T @ d - moment.T @ moment


def _cross(v: Doubles) -> Doubles:
    """Return the matrix that takes w to v × w."""
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def _shadow(inside: Doubles, frame_shape: tuple[int, int]) -> tuple[range, range]:
    """Return the rows and columns around the ellipse in which the form is positive."""
    (a, b), (_, c) = -inside[1:, 1:]
    if (determinant := a * c - b * b) <= _LEAST_ROUNDNESS * (a + c) ** 2:  # as for an endless rod
        return range(frame_shape[0]), range(frame_shape[1])
    inverse = np.array([[c, -b], [-b, a]]) / determinant
    middle = inverse @ inside[0, 1:]
    reach = np.sqrt(max(inside[0, 0] + inside[0, 1:] @ middle, 0) * inverse.diagonal())
    first = np.floor(middle - reach).clip(0, frame_shape).astype(int)
    stop = np.ceil(middle + reach + 1).clip(0, frame_shape).astype(int)
    return range(first[0], stop[0]), range(first[1], stop[1])


def _evaluate(form: Doubles, r: Doubles, c: Doubles) -> Doubles:
    """Return a quadratic form in (1, row, column) for all pairs of these rows and columns."""
    (f, fr, fc), (_, frr, frc), (_, _, fcc) = form
    values: Doubles = np.multiply.outer(2 * (fc + frc * r), c)
    values += (f + r * (2 * fr + frr * r))[:, None]
    values += fcc * c * c
    return values
