"""Filtered back-projection, a block of views at a time."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.cpu import arrays
from distrecon.cpu.arrays import Floats
from distrecon.physics.ct.filters import bridge_gaps, fft_length, filtered, ramp
from distrecon.physics.ct.projector import Projector
from distrecon.physics.protocols import Operator

_EDGE = 3  # pixels whose mean is carried on beyond the detector
_FADE = 0.5  # of the field's width: how far


@dataclass(frozen=True)
class FilteredBackProjection:
    """The `Inverse` x = Σ_θ arc(θ)·Bᵀ(ramp * y_θ).

    Each row is carried on beyond the detector and fades out there. Cut off sharply, a sample that
    is wider than the detector would get a bright rim.
    """

    arcs_rad: Mapping[int, float]
    """What each frame stands for."""
    centre: float
    two_sided: bool
    """Whether the two half turns each see a side of the sample. Their overlap is then blended."""

    def add_share(self, operator: Operator, frames: Tensor, total: Tensor) -> None:
        assert isinstance(operator, Projector)
        columns, diagonal = operator.columns, operator.basis.side / math.sqrt(2)
        fade = math.ceil(_FADE * 2 * max(self.centre + 0.5, columns - 0.5 - self.centre))
        before = max(math.ceil(diagonal - self.centre) + 1, fade)
        after = max(math.ceil(diagonal + self.centre - columns) + 2, fade)
        rows = _extended(frames.cpu().numpy(), before, after, fade)
        if self.two_sided:
            rows *= self._blend(np.arange(-before, columns + after), columns)
        rows *= np.array([self.arcs_rad[f] for f in operator.frames], np.float32)[:, None, None]
        # What wraps around meets the ramp's kernel only far out, where that is all but zero.
        response = ramp(fft_length(rows.shape[-1] + columns))
        views = operator.views + np.array([0, 0, before, 0], np.float32)
        wider = dataclasses.replace(operator, views=views, columns=rows.shape[-1])
        wider.add_adjoint(filtered(torch.from_numpy(rows).to(total.device), response), total)

    def _blend(self, places: NDArray[np.int_], columns: int) -> Floats:
        """Return weights that add up to 1 for a ray and the opposite one."""
        left, right = self.centre + 0.5, columns - 0.5 - self.centre
        across = (places - self.centre) / max(min(left, right), 1) * (1 if left < right else -1)
        return np.asarray((1 + np.sin(np.pi / 2 * across.clip(-1, 1))) / 2, np.float32)


def _extended(frames: Floats, before: int, after: int, fade: int) -> Floats:
    columns = frames.shape[-1]
    rows = arrays.empty((*frames.shape[:2], before + columns + after)).numpy()
    seen = rows[..., before : before + columns]
    seen[:] = frames
    bridge_gaps(seen)
    fading = (
        np.cos(np.pi / 2 * np.minimum(np.arange(max(before, after), dtype="f4") / fade, 1)) ** 2
    )
    first, last = (edge.mean(-1, keepdims=True) for edge in (seen[..., :_EDGE], seen[..., -_EDGE:]))
    np.multiply(first, fading[:before][::-1], out=rows[..., :before])
    np.multiply(last, fading[:after], out=rows[..., before + columns :])
    return rows
