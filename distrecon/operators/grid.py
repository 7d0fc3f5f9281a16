"""Where a volume's voxels lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Grid:
    """The channels of a volume, and the size and place of its voxels. Triples are (z, y, x)."""

    channels: tuple[str, ...]
    voxel_um: tuple[float, float, float]
    origin_um: tuple[float, float, float]
    """The centre of the first voxel."""
    calibrated: bool = True
    """Whether the pixel's size is known. If not, lengths are in pixels and not in micrometres."""

    @property
    def unit(self) -> str:
        return "µm" if self.calibrated else "px"

    def starting_at(self, first: Sequence[int]) -> "Grid":
        """Return the grid of a part that begins with the voxel (z, y, x)."""
        z, y, x = (self.origin_um[axis] + n * self.voxel_um[axis] for axis, n in enumerate(first))
        return replace(self, origin_um=(z, y, x))

    @staticmethod
    def around_axis(
        channels: tuple[str, ...], pixel_um: float | None, side: int, first_row: int, binning: int
    ) -> "Grid":
        """Return the grid of a rotating sample. The axis is at y = x = 0, and row 0 at z = 0."""
        pixel = pixel_um or 1.0
        voxel = binning * pixel
        corner = -(side - 1) / 2 * voxel
        origin = (first_row + (binning - 1) / 2) * pixel, corner, corner
        return Grid(channels, (voxel, voxel, voxel), origin, calibrated=pixel_um is not None)
