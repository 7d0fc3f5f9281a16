"""The true volume of a simulated CT scan, on the grid of its reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from distrecon.modalities.ct.operators.ct_model import CHANNELS
from distrecon.modalities.ct.simulation.options import CtSimulation
from distrecon.modalities.ct.simulation.phantom import Ellipsoid, section
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid

_HEIGHTS = (-0.375, -0.125, 0.125, 0.375)  # of the sections within a slice


def true_volume(
    shapes: Sequence[Ellipsoid], simulation: CtSimulation, angles_deg: ArrayLike | None = None
) -> Floats:
    """Return mu (z, y, x) per millimetre. The angles matter only for the length of a helix."""
    angles = None if angles_deg is None else np.asarray(angles_deg, float)
    planes = ShapePlanes(simulation, shapes, (1, *simulation.volume_shape(angles)))
    return np.stack([planes[0, z] for z in range(planes.shape[1])])


def true_grid(s: CtSimulation) -> Grid:
    """Return the size and place of the truth's voxels."""
    (slices, side, _), voxel = s.volume_shape(), s.voxel_um
    corner = -(side - 1) / 2 * voxel
    return Grid(CHANNELS, (voxel, voxel, voxel), (first_z(s, slices) * voxel, corner, corner))


def first_z(s: CtSimulation, slices: int) -> float:
    """Return the height in voxels of the first of so many slices."""
    return -(slices - 1) / 2 if s.is_centred else 0.0


@dataclass(frozen=True)
class ShapePlanes:
    """The `Planes` of mu, per millimetre. A slice that only one row sees has no thickness."""

    simulation: CtSimulation
    shapes: Sequence[Ellipsoid]
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[int, int], /) -> Floats:
        s, (_, slices, side, _) = self.simulation, self.shape
        z, heights = first_z(s, slices) + index[1], (0,) if s.is_plain or slices == 1 else _HEIGHTS
        plane: Floats = np.mean([section(self.shapes, z + dz, side) for dz in heights], 0)
        return plane * np.float32(1000 / s.voxel_um)
