"""Analytic samples for CT. Their line integrals are exact, and share no code with the projector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats

Doubles = NDArray[np.float64]

_SAMPLES = 4  # along each side of a voxel on a shape's edge
_ENDLESS = 1e9


@dataclass(frozen=True)
class Ellipsoid:
    """A uniform ellipsoid, with lengths in voxels, which are as large as pixels at the axis.

    Triples are (z, y, x), with y and x measured from the rotation axis. z is measured from row 0 in
    a parallel beam, and from the volume's middle in a cone, a helix and laminography.
    """

    mu: float
    """The attenuation per voxel of path. Where shapes overlap, they add up."""
    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    turn_rad: float = 0.0
    """The ellipsoid's rotation about the vertical, from +x toward +y."""

    def sizes(self, z: NDArray[np.int_] | Doubles) -> Doubles:
        """Return the size of its section in these slices, as a share of the largest."""
        heights: Doubles = (z - self.centre[0]) / self.radii[0]
        return np.asarray(np.sqrt((1 - heights**2).clip(0)))


def scatter_shapes(
    count: int, size: int, slices: int, generator: np.random.Generator
) -> list[Ellipsoid]:
    """Return a rod that lets about a third of the beam through, with grains and pores in it."""
    mu, radius = 1.4 / size, 0.42 * size
    shapes = [Ellipsoid(mu, (0, 0, 0), (_ENDLESS, 0.85 * radius, radius))]
    for _ in range(100 * count):
        if len(shapes) > count:
            break
        reach = radius * math.exp(generator.uniform(math.log(0.03), math.log(0.25)))
        away = (0.8 * radius - reach) * math.sqrt(generator.random())
        toward = generator.uniform(0, math.tau)
        centre = generator.uniform(0, slices - 1), away * math.sin(toward), away * math.cos(toward)
        _add_grain(shapes, centre, reach, generator)
    return shapes


def scatter_in_body(
    count: int, z: float, half_height: float, radius: float, generator: np.random.Generator
) -> list[Ellipsoid]:
    """Return an ellipsoid at the height z that is as opaque as the rod, with grains and pores."""
    radii = half_height, 0.85 * radius, radius
    shapes = [Ellipsoid(0.6 / radius, (z, 0, 0), radii)]
    for _ in range(100 * count):
        if len(shapes) > count:
            break
        reach = radius * math.exp(generator.uniform(math.log(0.05), math.log(0.25)))
        reach, place = min(reach, 0.6 * min(radii)), generator.uniform(-1, 1, 3)
        if np.linalg.norm(place) + reach / min(radii) < 0.95:
            dz, y, x = (place * radii).tolist()
            _add_grain(shapes, (z + dz, y, x), reach, generator)
    return shapes


def _add_grain(
    shapes: list[Ellipsoid],
    centre: tuple[float, float, float],
    reach: float,
    generator: np.random.Generator,
) -> None:
    """Add a grain or a pore to the first shape, unless it might touch another."""
    if all(math.dist(centre, s.centre) > reach + s.radii[2] for s in shapes[1:]):
        mu = float(generator.choice([-1.0, -0.3, 0.15, 0.5, 1.5])) * shapes[0].mu
        radii = reach, reach * generator.uniform(0.5, 1), reach
        shapes.append(Ellipsoid(mu, centre, radii, generator.uniform(0, math.pi)))


def line_integrals(
    shapes: Sequence[Ellipsoid], angle_rad: float, size: tuple[int, int], centre: float
) -> Floats:
    """Return a plain parallel beam's line integrals (row, column), averaged across each pixel."""
    total, edges = np.zeros(size), np.arange(size[1] + 1) - 0.5 - centre
    for shape in shapes:
        (_, y, x), (_, across, along) = shape.centre, shape.radii
        sizes = shape.sizes(np.arange(size[0]))
        rows, turned = np.flatnonzero(sizes), angle_rad + shape.turn_rad
        half_width = math.hypot(along * math.cos(turned), across * math.sin(turned))
        offsets = edges - (x * math.cos(angle_rad) - y * math.sin(angle_rad))
        first, last = np.searchsorted(offsets, [-half_width, half_width]).tolist()
        first, last = max(first - 1, 0), min(last, size[1])
        u = (offsets[first : last + 1] / (half_width * sizes[rows, None])).clip(-1, 1)
        # The area of the section on one side of each pixel's edge.
        areas = along * across * sizes[rows, None] ** 2 * (np.arcsin(u) + u * np.sqrt(1 - u * u))
        total[rows, first:last] += shape.mu * np.diff(areas)
    return total.astype(np.float32)


def section(shapes: Sequence[Ellipsoid], z: float, side: int) -> Floats:
    """Return the section at the height z as (y, x), averaged over each voxel."""
    plane, places = np.zeros((side, side), np.float32), np.arange(side) - (side - 1) / 2
    for shape in shapes:
        if not (size := float(shape.sizes(np.array(z)))):
            continue
        reach, (_, y0, x0) = size * max(shape.radii[1:]) + 1, shape.centre
        rows, columns = (slice(*places.searchsorted([c - reach, c + reach])) for c in (y0, x0))
        y, x = np.meshgrid(places[rows] - y0, places[columns] - x0, indexing="ij")
        radius = _radius(shape, y, x)
        cover = (radius < size).astype(np.float32)
        edge = abs(radius - size) * min(shape.radii[1:]) < 1
        dy, dx = (np.indices((_SAMPLES, _SAMPLES)).reshape(2, -1, 1) + 0.5) / _SAMPLES - 0.5
        cover[edge] = (_radius(shape, y[edge] + dy, x[edge] + dx) < size).mean(0)
        plane[rows, columns] += shape.mu * cover
    return plane


def _radius(shape: Ellipsoid, y: Doubles, x: Doubles) -> Doubles:
    """Return how far out points lie from the shape's centre: 1 on its largest section's edge."""
    cos, sin = math.cos(shape.turn_rad), math.sin(shape.turn_rad)
    return np.hypot((x * cos + y * sin) / shape.radii[2], (y * cos - x * sin) / shape.radii[1])
