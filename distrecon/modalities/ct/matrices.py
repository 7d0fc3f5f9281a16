"""The general geometry: one projection matrix for each view.

A matrix takes a point (x, y, z, 1), in voxels from the volume's middle, to (row·d, column·d, d).
The depth d is the point's distance from the source along the detector's normal, over that of the
volume's middle. In a parallel beam it is 1. Every kind of scan is a way to fill these in.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.ct.geometry import CtGeometry

Doubles = NDArray[np.float64]
Matrices = Doubles
"""Projection matrices as (view, 3, 4)."""

ROW, COLUMN, DEPTH = range(3)
Z = 2
"""The place of z in a point."""
LEAST_DEPTH = 0.1
"""A voxel that is nearer to the source than this casts no shadow."""
_LEAST_SLOPE = 1e-6


def matrices_of(geometry: CtGeometry) -> Matrices:
    """Return the matrices of all views, for the detector's own pixels."""
    assert geometry.frame_shape is not None
    rows, columns = geometry.frame_shape
    middle_row, middle_column = (rows - 1) / 2, (columns - 1) / 2
    if geometry.vectors is not None:
        vectors = np.array(geometry.vectors) / geometry.voxel_mm
        return moved(from_vectors(vectors, geometry.beam == "cone"), middle_row, middle_column)
    centre_row = middle_row if geometry.centre_row is None else geometry.centre_row
    tilt = np.radians(geometry.axis_tilt_deg)
    turn = np.array([[np.cos(tilt), -np.sin(tilt), 0], [np.sin(tilt), np.cos(tilt), 0], [0, 0, 1]])
    leaning = turn @ moved(_orbit(geometry), centre_row - middle_row, 0)
    return moved(leaning, middle_row, middle_column if geometry.centre is None else geometry.centre)


def _orbit(geometry: CtGeometry) -> Matrices:
    """Return the matrices of a circle or a helix, with pixels counted from the central ray."""
    angles_deg = np.array(geometry.angles_deg)
    cos, sin = np.cos(np.radians(angles_deg)), np.sin(np.radians(angles_deg))
    across, along = (np.stack([*pair, 0 * cos], 1) for pair in ((cos, -sin), (sin, cos)))
    lamino, axis = np.radians(geometry.lamino_deg), np.array([0.0, 0.0, 1.0])
    up = axis * np.cos(lamino) + along * np.sin(lamino)
    beam = along * np.cos(lamino) - axis * np.sin(lamino)
    distance_mm = geometry.source_to_axis_mm or np.inf
    linear = np.stack([up, across, beam * geometry.voxel_mm / distance_mm], 1)
    heights = geometry.feed_mm / geometry.voxel_mm * (angles_deg - geometry.middle_deg) / 360
    return np.concatenate([linear, (axis - linear[..., Z] * heights[:, None])[..., None]], 2)


def from_vectors(vectors: Doubles, is_cone: bool) -> Matrices:
    """Return the matrices of `CtGeometry.vectors`, with pixels counted from the middle."""
    source, middle, column_step, row_step = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    origin = source if is_cone else middle
    linear = np.linalg.inv(np.stack([row_step, column_step, central_rays(vectors, is_cone)], 2))
    matrices: Matrices = np.concatenate([linear, -linear @ origin[..., None]], 2)
    if not is_cone:
        matrices[:, DEPTH] = 0, 0, 0, 1
    return np.asarray(matrices / matrices[:, DEPTH:, 3:])


def central_rays(vectors: Doubles, is_cone: bool) -> Doubles:
    """Return the direction (x, y, z) of the ray that meets each detector's middle."""
    return vectors[:, 3:6] - vectors[:, :3] if is_cone else vectors[:, :3]


def rays_at(matrices: Matrices, row: float, column: float) -> Doubles:
    """Return the unit vector (x, y, z) along each view's ray to this pixel, with either sign."""
    linear = matrices[..., :3]
    rays = np.cross(
        linear[:, COLUMN] - column * linear[:, DEPTH], linear[:, ROW] - row * linear[:, DEPTH]
    )
    return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))


def moves_at_middle(matrices: Matrices) -> Doubles:
    """Return how far the middle's row and column move for a step in x, y or z, as (view, 2, 3)."""
    return matrices[:, :DEPTH, :3] - matrices[:, :DEPTH, 3:] * matrices[:, DEPTH:, :3]


def moved(matrices: Matrices, rows: float | Doubles, columns: float | Doubles) -> Matrices:
    """Return the matrices with which every point falls so many rows and columns further on."""
    result = matrices.copy()
    result[:, ROW] += np.reshape(rows, (-1, 1)) * matrices[:, DEPTH]
    result[:, COLUMN] += np.reshape(columns, (-1, 1)) * matrices[:, DEPTH]
    return result


def binned(matrices: Matrices, binning: int) -> Matrices:
    """Return the matrices for pixels and voxels that are so many times as large."""
    scaled = moved(matrices, 0.5, 0.5) * [binning, binning, binning, 1]
    scaled[:, :DEPTH] /= binning
    return moved(scaled, -0.5, -0.5)


def from_corner(matrices: Matrices, corner: Doubles) -> Matrices:
    """Return the matrices for points that are counted from this one."""
    result = matrices.copy()
    result[..., 3] += matrices[..., :3] @ corner
    return result


def levels_seen(matrices: Matrices, row: float, axis: int = Z) -> Doubles:
    """Return the place along an axis through the volume's middle that falls on this row."""
    plane = matrices[:, ROW] - row * matrices[:, DEPTH]
    return -plane[:, 3] / np.where(abs(plane[:, axis]) > _LEAST_SLOPE, plane[:, axis], _LEAST_SLOPE)


def rows_crossed(matrices: Matrices, first: Doubles, last: Doubles) -> range:
    """Return the rows that any voxel from `first` to `last` falls on, on an endless detector."""
    corners = itertools.product(*zip(first - 0.5, last + 0.5, strict=True), [1])
    mapped = matrices @ np.array(list(corners)).T
    rows = mapped[:, ROW] / mapped[:, DEPTH].clip(LEAST_DEPTH)
    return range(math.floor(rows.min() + 0.5), math.ceil(rows.max() + 0.5))


def levels_crossed(matrices: Matrices, rows: range, radius: float) -> tuple[float, float]:
    """Return the lowest and the highest z that these rows see within a cylinder around the axis."""
    ends = []
    for edge in (rows.start - 0.5, rows.stop - 0.5):
        plane = matrices[:, ROW] - edge * matrices[:, DEPTH]
        rise = radius * np.hypot(*plane[:, :Z].T) / abs(plane[:, Z]).clip(_LEAST_SLOPE)
        ends += [levels_seen(matrices, edge) + side * rise for side in (-1, 1)]
    return float(np.min(ends)), float(np.max(ends))


def with_last(axis: int) -> list[int]:
    """Return the order of (x, y, z) that keeps their handedness, and puts this axis last."""
    return [(axis + 1) % 3, (axis + 2) % 3, axis]


def rotation_axis(rays: Doubles) -> int:
    """Return which of x, y and z these rays, of any length, turn about."""
    units = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    spreads = units.std(0)
    return int(spreads.argmin()) if spreads.min() < spreads[Z] / 4 else Z
