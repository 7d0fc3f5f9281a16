"""A complex frame is two real planes in a row: its real part, and its imaginary part."""

import torch
from torch import Tensor


def as_planes(fields: Tensor) -> Tensor:
    """Return complex frames (frame, row, column) as contiguous real planes."""
    return torch.view_as_real(fields).movedim(-1, 1).flatten(0, 1).contiguous()
