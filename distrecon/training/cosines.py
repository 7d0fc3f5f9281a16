"""The cosine basis, from which trained filters start."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor


def cosine_basis(sides: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return the basis (filter, z, y, x) without its constant, and each filter's total order."""
    z, y, x = (scipy.fft.dct(np.eye(side), axis=0, norm="ortho") for side in sides)
    filters = np.kron(z, np.kron(y, x)).reshape(-1, *sides)[1:]
    orders = np.indices(sides).sum(0).ravel()[1:]
    return torch.from_numpy(filters).float(), torch.from_numpy(orders).float()
