"""Filtered back-projection, a block of views at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.ct.operators.parallel_beam import ParallelProjector
from distrecon.numerics import arrays, devices
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import (
    bridged_across_views,
    fft_length,
    filtered,
    ramp,
    without_gaps,
)
from distrecon.numerics.sharding import as_slice, shifted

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


class ExtendedRows(NamedTuple):
    """Rows that go on beyond the detector, as the ramp filter needs them.

    Cut off sharply, a sample that is wider than the detector would get a bright rim. Its rows are
    carried on as the shadow of a cylinder around the axis, with the height and slope at their ends.
    """

    values: Tensor
    columns: range
    """The detector's columns that the values stand for."""
    reached: range
    """Those that voxels fall on."""
    width: int
    """That of the detector."""

    @classmethod
    def of(cls, frames: Tensor, centre: float, reach: float, truncated: bool) -> Self:
        """Extend frames without gaps, for voxels that fall up to `reach` from the centre."""
        width = frames.shape[2]
        widest = _WIDEST * max(centre + 0.5, width - 0.5 - centre) * truncated
        before = max(math.ceil(max(widest + 2, reach) - centre), 0)
        after = max(math.ceil(max(widest + 2, reach) - (width - 1 - centre)), 0)
        rows = arrays.zeros((*frames.shape[:2], before + width + after), frames.device)
        rows[..., before : before + width] = frames
        if truncated:
            rows[..., before + width :] = _extrapolated(frames, after, width - 1 - centre, widest)
            rows[..., :before] = _extrapolated(frames.flip(-1), before, centre, widest).flip(-1)
        reached = range(math.ceil(centre - reach), math.floor(centre + reach) + 1)
        return cls(rows, range(-before, width + after), reached, width)

    @property
    def kept(self) -> slice:
        """Where `reached` lies among the values."""
        return as_slice(shifted(self.reached, -self.columns.start))

    def filtered(self, name: Filter) -> Tensor:
        """Return the columns `reached`, after this filter."""
        # What wraps around meets the ramp's kernel only far out, where that is all but zero.
        length = fft_length(len(self.columns) + self.width)
        response = ramp(length) * _WINDOWS[name](np.fft.rfftfreq(length))
        return filtered(self.values, response)[..., self.kept]


@dataclass(frozen=True)
class FilteredBackProjection:
    """The `Inverse` x = Σ_θ arc(θ)·Bᵀ(ramp * y_θ)."""

    resolution: ClassVar = 1.0
    oversampling: ClassVar = 1.0

    arcs_rad: Mapping[int, float]
    """The arc that each frame stands for, by its index."""
    centre: float
    two_sided: bool
    """Whether the two half turns each see a side of the sample. Their overlap is then blended."""
    truncated: bool
    bridged: Callable[[Tensor], Tensor] = without_gaps
    """Returns frames with their bad pixels filled in."""
    filter: Filter = "ramp"

    def add_share(self, operator: ParallelProjector, frames: Tensor, total: Tensor) -> None:
        seen = self.bridged(across_wide_gaps(frames, np.degrees(operator.angles_rad)))
        corner = operator.basis.side / math.sqrt(2) + 2
        rows = ExtendedRows.of(seen, self.centre, corner, self.truncated)
        weights = np.array([self.arcs_rad[frame] for frame in operator.frames])[:, None, None]
        if self.two_sided:
            weights = weights * blend(np.array(rows.columns), self.centre, operator.columns)
        rows.values.mul_(seen.new_tensor(weights))
        operator.onto(rows.reached).add_adjoint(rows.filtered(self.filter), total)

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        return smooth_along_rows(self.bridged(unexplained))


def across_wide_gaps(frames: Tensor, angles_deg: NDArray[np.float64]) -> Tensor:
    """Return the frames, with gaps too wide for a straight line filled from other views."""
    wide = max(_WIDE_GAP, frames.shape[2] // _WIDE_GAP) | 1
    return bridged_across_views(frames, angles_deg, wide)


def smooth_along_rows(rows: Tensor) -> Tensor:
    """Return the smooth part of each row. What lies far outside the view casts such a shadow."""
    columns = rows.shape[-1]
    degree = min(_DEGREE, columns // 8)
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, columns), degree)
    smooth = devices.constant(np.linalg.qr(powers).Q, rows.device, np.float32)
    return rows @ smooth @ smooth.T


def blend(places: NDArray[np.int_], centre: Any, columns: int) -> Floats:
    """Return weights that add up to 1 for a ray and the opposite one, on an offset detector."""
    left, right = centre + 0.5, columns - 0.5 - centre
    overlap = np.maximum(np.minimum(left, right), 1)
    across = (places - centre) / overlap * np.where(left < right, 1, -1)
    return np.asarray((1 + np.sin(np.pi / 2 * across.clip(-1, 1))) / 2, np.float32)


def _extrapolated(seen: Tensor, count: int, end: float, widest: float) -> Tensor:
    """Return the next `count` pixels of these rows, whose last one lies `end` from the axis."""
    columns = seen.shape[-1]
    width, inward = math.ceil(_EDGE * columns), min(math.ceil(_INWARD * columns), columns // 2)
    height = seen[..., -width:].mean(-1, keepdim=True)
    inner = seen[..., : columns - inward][..., -width:].mean(-1, keepdim=True)
    # The square of a cylinder's shadow falls in proportion to the square of the distance.
    at = end - (width - 1) / 2
    fall = ((inner / height) ** 2 - 1).nan_to_num_(posinf=1e6) / max(at**2 - (at - inward) ** 2, 1)
    distances = end + 1 + torch.arange(count, device=seen.device, dtype=seen.dtype)
    share = fall.clamp_(min=1 / (widest**2 - at**2)) * (at**2 - distances.square())
    return share.add_(1).clamp_(0, 1).sqrt_().mul_(height)
