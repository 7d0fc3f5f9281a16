"""Keep a volume from falling below its medium, whose level no frame measures."""

import torch
from torch import Tensor

from distrecon.numerics.communicator import Communicator

_STRETCH = 16  # voxels along x that are judged together
_FLAT = 0.05  # of the mean unevenness; stretches below it all count as empty
_BY_LEVEL = 0.01  # the weight of lying off the slice's mean, beside that of steps between voxels


def raise_to_medium(volume: Tensor, seen: Tensor, communicator: Communicator) -> Tensor:
    """Raise the voxels that lie below the medium's level, in place, and keep each slice's mean.

    The level is found in `seen`, the part of the volume that lies under the frames.
    """
    shortfall = (_medium_levels(seen, communicator) - volume).clamp_(min=0)
    raised = communicator.all_reduce(shortfall.sum((2, 3), keepdim=True).double())
    voxels = communicator.all_reduce(raised.new_full((1,), volume[0, 0].numel()))
    return volume.add_(shortfall).sub_((raised / voxels).float())


def _medium_levels(seen: Tensor, communicator: Communicator) -> Tensor:
    """Return each slice's mean over the empty parts of the field, as (c, z, 1, 1).

    A stretch counts the more, the more even it is in all slices together.
    """

    def total(values: Tensor) -> Tensor:
        return communicator.all_reduce(
            values.sum((-2, -1), keepdim=True, dtype=torch.float64)
        ).float()

    length = min(_STRETCH, seen.shape[3])
    stretches = seen.unfold(3, length, length)
    means = stretches.mean(4)
    count = total(torch.ones_like(means[0, 0]))
    unevenness = stretches.diff().square_().mean(4).nan_to_num_().sum((0, 1))
    unevenness += _BY_LEVEL * (means - total(means) / count).square_().sum((0, 1))
    weights = (unevenness / (total(unevenness) / count)).nan_to_num_().add_(_FLAT).pow_(-2)
    return total(means * weights) / total(weights)
