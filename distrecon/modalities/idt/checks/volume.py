"""Faults that only the finished volume shows. Each function takes one shard (c, z, y, x) of it."""

import math

import torch
from torch import Tensor

from distrecon.feedback import Doubt
from distrecon.numerics.communicator import Communicator

_NEGATIVE = -2.0  # a skewness
_EVEN = 0.33  # of the root mean square; most of a medium lies within this
_FAINT = 0.1  # the energy of delta_n over that of kappa
_LEAST_SLICES = 5
_OPPOSED, _STRONG = -0.6, 0.25  # a correlation, and a ratio of energies


def sign_doubt(finished: Tensor, communicator: Communicator) -> Doubt | None:
    """Doubt a volume whose objects are negative. Nothing else shows a negated table of LEDs."""
    sums = torch.zeros(4, dtype=torch.float64)
    for index, absorption in zip(*finished, strict=True):
        powers = torch.ones_like(index), index.square(), index.double().pow(3), absorption.square()
        sums += torch.stack([each.sum(dtype=torch.float64) for each in powers])
    count, squares, cubes, absorbed = communicator.all_reduce(sums).tolist()
    if cubes * math.sqrt(count) >= _NEGATIVE * squares**1.5 or squares < _FAINT * absorbed:
        return None
    # Pores are negative too, but the matrix around them is not as even as a medium.
    level = _EVEN * math.sqrt(squares / count)
    even = sum(int((index.abs() < level).sum()) for index in finished[0])
    if communicator.all_reduce(torch.tensor([even])) < count / 2:
        return None
    return Doubt(
        "illumination",
        "The objects have a negative delta_n. If they are in fact denser than the medium, the "
        "LEDs have the wrong sign, and the volume is also mirrored in z. Negate both na_row and "
        "na_col, or turn the board by 180°.",
    )


def lobes_caution(finished: Tensor, communicator: Communicator) -> str | None:
    """Return a warning if the first and the last slice hold a negative image of the others."""
    if len(index := finished[0]) < _LEAST_SLICES:
        return None
    ends, middle = (index[0] + index[-1]) / 2, index[1:-1].mean(0)
    sums = torch.stack([(a * b).sum() for a, b in ((ends, ends), (ends, middle), (middle, middle))])
    of_ends, product, of_middle = communicator.all_reduce(sums).tolist()
    if product >= _OPPOSED * math.sqrt(of_ends * of_middle) or of_ends < _STRONG * of_middle:
        return None
    return (
        "The first and the last slice hold a negative image of the sample. That is an artefact of "
        "an object that fills much of the field, and its delta_n may be far off too. Use a wider "
        "field around it."
    )
