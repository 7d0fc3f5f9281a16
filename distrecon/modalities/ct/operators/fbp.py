"""Filtered back-projection, a block of views at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import (
    bridged_across_views,
    fft_length,
    filtered,
    ramp,
    without_gaps,
)

Filter = Literal["ramp", "shepp-logan", "hann"]

_WINDOWS: dict[Filter, Callable[[Any], Any]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}
"""What each filter multiplies the ramp by, at frequencies in cycles a pixel."""

_EDGE, _INWARD = 0.01, 0.1  # of the width: where a row's height and its slope are taken
_WIDE_GAP = 8  # columns, and parts of the width
_DEGREE = 6
_WIDEST = 3.0  # the most that a sample is taken to reach, over the detector's reach


@dataclass(frozen=True)
class FilteredBackProjection:
    """The `Inverse` x = Σ_θ arc(θ)·Bᵀ(ramp * y_θ).

    Cut off sharply, a sample that is wider than the detector would get a bright rim. Its rows are
    carried on as the shadow of a cylinder around the axis, with the height and slope at their ends.
    """

    resolution: ClassVar = 1.0
    oversampling: ClassVar = 1.0

    arcs_rad: Mapping[int, float]
    """The arc that each frame stands for, by its index."""
    centre: float
    two_sided: bool
    """Whether the two half turns each see a side of the sample. Their overlap is then blended."""
    truncated: bool
    bridged: Callable[[Tensor], Floats] = without_gaps
    """Returns frames with their bad pixels filled in."""
    filter: Filter = "ramp"

    def add_share(self, operator: ParallelProjector, frames: Tensor, total: Tensor) -> None:
        columns = operator.columns
        widest = _WIDEST * max(self.centre + 0.5, columns - 0.5 - self.centre) * self.truncated
        corner = operator.basis.side / math.sqrt(2) + 2
        reach = max(widest + 2, corner)
        before = max(math.ceil(reach - self.centre), 0)
        after = max(math.ceil(reach - (columns - 1 - self.centre)), 0)
        rows = arrays.zeros((*frames.shape[:2], before + columns + after)).numpy()
        seen = rows[..., before : before + columns]
        angles = np.degrees(operator.angles_rad)
        wide = max(_WIDE_GAP, columns // _WIDE_GAP) | 1
        seen[:] = self.bridged(bridged_across_views(frames, angles, wide))
        if self.truncated:
            _extrapolate(seen, rows[..., before + columns :], columns - 1 - self.centre, widest)
            _extrapolate(seen[..., ::-1], rows[..., :before][..., ::-1], self.centre, widest)
        if self.two_sided:
            rows *= self._blend(np.arange(-before, columns + after), columns)
        rows *= np.array([self.arcs_rad[f] for f in operator.frames], np.float32)[:, None, None]
        # What wraps around meets the ramp's kernel only far out, where that is all but zero.
        length = fft_length(rows.shape[-1] + columns)
        response = ramp(length) * _WINDOWS[self.filter](np.fft.rfftfreq(length))
        reached = range(math.ceil(self.centre - corner), math.floor(self.centre + corner) + 1)
        kept = slice(before + reached.start, before + reached.stop)
        lines = filtered(torch.from_numpy(rows).to(total.device), response)[..., kept]
        operator.onto(reached).add_adjoint(lines, total)

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        # What lies far outside the view casts a smooth shadow.
        rows = self.bridged(unexplained)
        columns = rows.shape[-1]
        degree = min(_DEGREE, columns // 8)
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, columns), degree)
        smooth = np.linalg.qr(powers).Q.astype(np.float32)
        return torch.from_numpy(rows @ smooth @ smooth.T).to(unexplained.device)

    def _blend(self, places: NDArray[np.int_], columns: int) -> Floats:
        """Return weights that add up to 1 for a ray and the opposite one."""
        left, right = self.centre + 0.5, columns - 0.5 - self.centre
        across = (places - self.centre) / max(min(left, right), 1) * (1 if left < right else -1)
        return np.asarray((1 + np.sin(np.pi / 2 * across.clip(-1, 1))) / 2, np.float32)


def _extrapolate(seen: Floats, beyond: Floats, end: float, widest: float) -> None:
    """Extrapolate the rows `seen` into `beyond`. Their last pixel lies `end` from the axis."""
    columns = seen.shape[-1]
    width, inward = math.ceil(_EDGE * columns), min(math.ceil(_INWARD * columns), columns // 2)
    height = seen[..., -width:].mean(-1, keepdims=True)
    inner = seen[..., : columns - inward][..., -width:].mean(-1, keepdims=True)
    # The square of a cylinder's shadow falls in proportion to the square of the distance.
    at = end - (width - 1) / 2
    span = max(at**2 - (at - inward) ** 2, 1)
    with np.errstate(all="ignore"):
        fall = np.nan_to_num((inner / height) ** 2 - 1, posinf=1e6) / span
    distances = end + 1 + np.arange(beyond.shape[-1], dtype=np.float32)
    share = 1 - np.maximum(fall, 1 / (widest**2 - at**2)) * (distances**2 - at**2)
    np.multiply(height, np.sqrt(share.clip(0, 1)), out=beyond)
