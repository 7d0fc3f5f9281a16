"""Exact projections of spheres along any rays, written from the manual's conventions alone."""

from typing import NamedTuple

import numpy as np

VOXEL_MM = 0.1


class Sphere(NamedTuple):
    centre: tuple  # (x, y, z) in voxels
    radius: float
    mu: float  # per millimetre


def spheres_for(side, height=None):
    """Return three spheres for a volume so many voxels wide, which reach over about this height."""
    high = height or 0.7 * side
    return [
        Sphere((0.2 * side + 0.3, -0.1 * side, 0.2 * high), 0.13 * side, 0.4),
        Sphere((-0.17 * side, 0.15 * side + 0.2, -0.22 * high), 0.14 * side, 0.25),
        Sphere((-0.08 * side, -0.22 * side, 0.4), 0.11 * side, 0.6),
    ]


def cone(columns, fan_deg=20.0):
    """Return the keys of a cone beam that magnifies twice."""
    to_axis = columns * VOXEL_MM / 2 / np.tan(np.radians(fan_deg / 2))
    return {
        "geometry": "cone",
        "source_to_axis_mm": float(to_axis),
        "source_to_detector_mm": float(2 * to_axis),
        "detector_pixel_um": 2000 * VOXEL_MM,
    }


def vectors_of(keys, shape, shifts=None):
    """Return the vectors (view, 4, 3) of these keys in voxels, with the detector at the axis."""
    rows, columns = shape
    angles = np.asarray(keys["angles_deg"], float)
    theta, zero = np.radians(angles), np.zeros(len(angles))
    t, s = np.c_[np.cos(theta), -np.sin(theta), zero], np.c_[np.sin(theta), np.cos(theta), zero]
    phi, alpha = np.radians([keys.get("lamino_deg", 0), keys.get("axis_tilt_deg", 0)])
    z = np.array([0, 0, 1.0])
    up, beam = z * np.cos(phi) + s * np.sin(phi), s * np.cos(phi) - z * np.sin(phi)
    turns = (angles - (angles.min() + angles.max()) / 2) / 360
    origin = z * (keys.get("feed_mm", 0) / VOXEL_MM * turns)[:, None]
    across, down = t * np.cos(alpha) + up * np.sin(alpha), up * np.cos(alpha) - t * np.sin(alpha)
    middle_row, middle_column = (rows - 1) / 2, (columns - 1) / 2
    middle = origin + up * (middle_row - keys.get("centre_row", middle_row))
    middle = middle + across * (middle_column - keys.get("centre", middle_column))
    if shifts is not None:
        middle = middle - down * shifts[:, :1] - across * shifts[:, 1:]
    is_cone = keys.get("geometry") == "cone"
    first = origin - beam * keys["source_to_axis_mm"] / VOXEL_MM if is_cone else beam
    return np.stack([first, middle, across, down], 1)


def chords(spheres, vectors, shape, is_cone):
    """Return the line integrals (view, row, column), averaged over four rays in a pixel."""
    offsets = np.array([-0.25, 0.25])
    rows, columns = ((np.arange(n)[:, None] - (n - 1) / 2 + offsets).ravel() for n in shape)
    rows = rows * (shape[0] > 1)
    frames = np.zeros((len(vectors), len(rows), len(columns)))
    for frame, (first, middle, across, down) in zip(frames, vectors, strict=True):
        pixels = middle + rows[:, None, None] * down + columns[:, None] * across
        rays = pixels - first if is_cone else np.broadcast_to(first, pixels.shape)
        rays = rays / np.sqrt(np.einsum("ijk,ijk->ij", rays, rays))[..., None]
        for sphere in spheres:
            away = pixels - sphere.centre
            off = np.einsum("ijk,ijk->ij", away, away) - np.einsum("ijk,ijk->ij", away, rays) ** 2
            frame += 2 * sphere.mu * VOXEL_MM * np.sqrt((sphere.radius**2 - off).clip(0))
    return frames.reshape(-1, shape[0], 2, shape[1], 2).mean((2, 4)).astype(np.float32)


def scan_of(spheres, keys, shape, shifts=None):
    """Return the keys of a scan of the spheres, with its frames."""
    is_cone = keys.get("geometry") == "cone"
    frames = chords(spheres, vectors_of(keys, shape, shifts), shape, is_cone)
    size = {} if is_cone else {"pixel_um": 1000 * VOXEL_MM}
    return {"modality": "ct", "frames": frames, "values": "attenuation", **size, **keys}


def places_of(shape):
    """Return (x, y, z) for each voxel of a volume (z, y, x) that is centred on zero."""
    z, y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in shape), indexing="ij")
    return np.stack([x, y, z], -1)


def voxelised(spheres, shape):
    """Return the spheres as a volume (z, y, x), with edges one voxel wide."""
    places = places_of(shape)
    depths = [s.radius - np.linalg.norm(places - s.centre, axis=-1) for s in spheres]
    values = sum(s.mu * (d + 0.5).clip(0, 1) for s, d in zip(spheres, depths, strict=True))
    return values.astype(np.float32)


def stack_of_discs(side, count):
    """Return a cube with flat ellipsoids on its axis, which a circular orbit cannot tell apart."""
    (x, y, z), gap = np.moveaxis(places_of((side,) * 3), -1, 0), side * 0.75 / (count - 1)
    radii = (
        np.hypot(np.hypot(x, y) / (0.35 * side), 3 * (z / gap - level))
        for level in np.arange(count) - (count - 1) / 2
    )
    return sum(((1 - each) * gap / 3 + 0.5).clip(0, 1) for each in radii).astype(np.float32)


def errors(spheres, volume):
    """Return the largest relative error of a sphere's value, and of its place in voxels."""
    places, values, moves = places_of(volume.shape), [], []
    for sphere in spheres:
        away = np.linalg.norm(places - sphere.centre, axis=-1)
        values.append(abs(volume[away < sphere.radius - 2].mean() / sphere.mu - 1))
        near = away < sphere.radius + 1.5
        mass = volume[near].clip(0)
        moves.append(np.linalg.norm(mass @ places[near] / mass.sum() - sphere.centre))
    return max(values), max(moves)
