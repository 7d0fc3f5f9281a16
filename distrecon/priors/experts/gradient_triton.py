"""The gradient of a field of experts' energy in Triton.

One kernel writes what each window gives to its 27 voxels, and the other has each voxel gather that.
"""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from distrecon.numerics.triton_programs import Floats, Size, program
from distrecon.priors.experts.energy import TAPS, Level
from distrecon.priors.experts.gradient import Gradient

_VOXELS, _GATHERED = tl.constexpr(64), tl.constexpr(512)
_TAPS, _MOST_FILTERS, _MOST_EXPERTS = tl.constexpr(TAPS), tl.constexpr(32), tl.constexpr(16)


class TritonGradient(Gradient):
    """The gradient on the Triton kernels, for GPUs. A larger field than they hold runs in torch."""

    def _voxel_bytes(self, level: Level) -> int:
        return 4 * TAPS if _fits(level) else super()._voxel_bytes(level)

    def _add_terms(
        self, level: Level, strides: Sequence[int], x: Tensor, gains: Tensor, total: Tensor
    ) -> None:
        if not _fits(level):
            super()._add_terms(level, strides, x, gains, total)
            return
        taps = x.new_empty((TAPS, count := len(x) - 2 * sum(strides)))
        grid, weights = (count, *strides[:2]), (*level[1:], *level.pooling.shape)
        foe_windows(triton.cdiv(count, _VOXELS.value), x, gains, taps, *grid, *weights)
        foe_gather(triton.cdiv(len(x), _GATHERED.value), taps, total, *grid)


def _fits(level: Level) -> bool:
    experts, filters = level.pooling.shape
    return bool(experts <= _MOST_EXPERTS.value and filters <= _MOST_FILTERS.value)


@program(warps=4)
def foe_windows(
    x: Floats, gains: Floats, taps: Floats, count: Size, plane: Size, row: Size, filters: Floats,
    pooling: Floats, convex: Floats, concave: Floats, expert_count: Size, filter_count: Size,
) -> None:  # fmt: skip
    """Write the derivatives of some windows' terms by their voxels, as (tap, window)."""
    window = tl.program_id(0).to(tl.int64) * _VOXELS + tl.arange(0, _VOXELS)[None, :]
    down = tl.arange(0, _MOST_FILTERS).to(tl.int64)[:, None]  # a tap or a filter
    across = tl.arange(0, _MOST_FILTERS).to(tl.int64)[None, :]
    expert = tl.arange(0, _MOST_EXPERTS).to(tl.int64)
    mask, is_expert = (down < _TAPS) & (window < count), expert < expert_count

    values = tl.load(x + down // 9 * plane + down // 3 % 3 * row + down % 3 + window, mask, 0.0)
    matrix = tl.load(filters + down * _TAPS + across, (down < filter_count) & (across < _TAPS), 0.0)
    responses = tl.dot(matrix, values, input_precision="ieee")
    is_share = is_expert[:, None] & (across < filter_count)
    shares = tl.load(pooling + expert[:, None] * filter_count + across, is_share, 0.0)
    roots = 1 / tl.sqrt(1 + tl.dot(shares, responses * responses, input_precision="ieee"))

    slopes = tl.load(convex + expert, is_expert, 0.0)[:, None] * roots
    slopes += tl.load(concave + expert, is_expert, 0.0)[:, None] * roots * roots
    slopes *= tl.load(gains + plane + row + 1 + window, window < count, 0.0)
    responses *= tl.dot(tl.trans(shares), slopes, input_precision="ieee")
    derivatives = tl.dot(tl.trans(matrix), responses, input_precision="ieee")
    tl.store(taps + down * count + window, derivatives, mask)


@program(warps=4)
def foe_gather(taps: Floats, total: Floats, count: Size, plane: Size, row: Size) -> None:
    """Add to some voxels what the windows around them have written."""
    voxel = tl.program_id(0).to(tl.int64) * _GATHERED + tl.arange(0, _GATHERED)
    mask = voxel < count + 2 * (plane + row + 1)
    sums = tl.load(total + voxel, mask, 0.0)
    for tap in tl.static_range(_TAPS):
        window = voxel - (tap // 9 * plane + tap // 3 % 3 * row + tap % 3)
        sums += tl.load(taps + tap * count + window, (window >= 0) & (window < count), 0.0)
    tl.store(total + voxel, sums, mask)
