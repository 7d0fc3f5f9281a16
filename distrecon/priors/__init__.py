"""Priors, by the names that users give them."""

from collections.abc import Callable

from distrecon.physics.protocols import Grid
from distrecon.priors.protocols import Prior
from distrecon.priors.total_variation import TotalVariation

PRIORS: dict[str, Callable[[Grid], Prior | None]] = {
    "tv": lambda grid: TotalVariation(grid.voxel_um),
    "none": lambda grid: None,
}
