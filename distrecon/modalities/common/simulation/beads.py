"""A phantom of spheres."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Bead:
    """A uniform sphere. Its centre is (z, y, x), with y = x = 0 at the frames' first pixel."""

    centre_um: tuple[float, float, float]
    radius_um: float
    delta_n: float = 0.0
    kappa: float = 0.0


def layer_index(
    beads: Sequence[Bead],
    z_um: float,
    thickness_um: float,
    y_um: NDArray[np.floating],
    x_um: NDArray[np.floating],
) -> NDArray[np.complex64]:
    """Return delta_n + i·kappa at the points (y, x), averaged over a layer centred on `z_um`."""
    index = np.zeros((len(y_um), len(x_um)), np.complex64)
    for bead in beads:
        z, y, x = bead.centre_um
        if abs(z - z_um) >= bead.radius_um + thickness_um / 2:
            continue
        near = np.ix_(abs(y_um - y) < bead.radius_um, abs(x_um - x) < bead.radius_um)
        off_axis = (y_um[near[0]] - y) ** 2 + (x_um[near[1]] - x) ** 2
        half_chord = np.sqrt(np.maximum(bead.radius_um**2 - off_axis, 0))
        top = np.minimum(z + half_chord, z_um + thickness_um / 2)
        bottom = np.maximum(z - half_chord, z_um - thickness_um / 2)
        share = np.maximum(top - bottom, 0) / thickness_um
        index[near] += share * complex(bead.delta_n, bead.kappa)
    return index


def scatter_beads(
    count: int,
    radius_um: float,
    corner_um: tuple[float, float, float],
    far_corner_um: tuple[float, float, float],
    contrast: float,
    generator: np.random.Generator,
) -> list[Bead]:
    """Place up to `count` beads in a box, apart from each other. Every third absorbs."""
    low, high = np.add(corner_um, radius_um), np.subtract(far_corner_um, radius_um)
    middle = (low + high) / 2
    beads: list[Bead] = []
    places = generator.uniform(np.minimum(low, middle), np.maximum(high, middle), (50 * count, 3))
    for z, y, x in places.tolist():
        is_apart = all(math.dist((z, y, x), b.centre_um) > 3 * radius_um for b in beads)
        if len(beads) < count and is_apart:
            delta_n, kappa = (0.0, contrast / 2) if len(beads) % 3 == 1 else (contrast, 0.0)
            beads.append(Bead((z, y, x), radius_um, delta_n, kappa))
    return beads
