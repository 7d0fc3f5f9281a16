"""What a prior needs for voxels that are longer along one axis."""

from collections.abc import Sequence

import torch
from torch import Tensor


def interpolation(share: float) -> Tensor:
    """Return the matrix from three voxels to the points `share` of the way out from the middle."""
    return torch.tensor([[share, 1 - share, 0], [0, 1, 0], [0, 1 - share, share]])


def even_halo(voxel_um: Sequence[float], finest: int) -> tuple[int, int, int]:
    """Return a halo as long as so many of the finest voxel side, and of at least two voxels."""
    z, y, x = (max(2, round(finest * min(voxel_um) / side)) for side in voxel_um)
    return z, y, x
