"""The parallel-beam projector in Triton. A program takes one group's slices together."""

import triton
import triton.language as tl
from torch import Tensor

from distrecon.modalities.ct.operators.projector import Projector
from distrecon.modalities.ct.operators.projector_kernels import AFTER, BEFORE
from distrecon.numerics import devices
from distrecon.numerics.simd import LANES
from distrecon.numerics.triton_programs import Floats, Size, clamp, program, program_place

_PLACES = tl.constexpr(32)  # pixels or voxels
_LANES, _BEFORE, _SPARE = tl.constexpr(LANES), tl.constexpr(BEFORE), tl.constexpr(BEFORE + AFTER)


class TritonProjector(Projector):
    """The projector on the Triton kernels, for GPUs."""

    def _project(self, x: Tensor, lines: Tensor) -> None:
        count = len(x) * len(self.views) * triton.cdiv(self.columns, _PLACES.value)
        parallel_forward(count, x, lines, *self._geometry(x))

    def _back_project(self, lines: Tensor, total: Tensor) -> None:
        count = len(total) * self.basis.side * triton.cdiv(self.basis.side, _PLACES.value)
        parallel_adjoint(count, total, lines, *self._geometry(total))

    def _geometry(self, x: Tensor) -> tuple[Tensor | int, ...]:
        return devices.constant(self.views, x.device), len(self.views), self.columns, *x.shape[1:]


@program(warps=4)
def parallel_forward(
    volume: Floats, lines: Floats, views: Floats, count: Size, columns: Size, side: Size,
    pitch: Size, lanes: Size,
) -> None:  # fmt: skip
    """Sum some pixels of one view. Each crosses at most three voxels of a row or a column."""
    group, view, block = program_place(count, tl.cdiv(columns, _PLACES))
    column, lane = block * _PLACES + tl.arange(0, _PLACES)[:, None], tl.arange(0, _LANES)[None, :]
    cos, sin = tl.load(views + 4 * view), tl.load(views + 4 * view + 1)
    offset, sharpness = tl.load(views + 4 * view + 2) - column, tl.load(views + 4 * view + 3)
    by_rows = tl.abs(cos) >= tl.abs(sin)
    along, across = tl.where(by_rows, cos, -sin), tl.where(by_rows, -sin, cos)
    near, far = tl.where(by_rows, lanes, pitch * lanes), tl.where(by_rows, pitch * lanes, lanes)
    own, mask = volume + group * side * pitch * lanes + lane, (column < columns) & (lane < lanes)
    sums, inverse = tl.zeros((_PLACES, _LANES), tl.float32), -1 / along
    for line in range(side):
        start = offset + across * line
        nearest = tl.floor(start * inverse + 0.5)
        index = nearest.to(tl.int64)
        places = own + line * far + index * near
        for tap in tl.static_range(-1, 2):
            share = clamp(
                (0.5 - tl.abs(start + along * (nearest + tap))) * sharpness + 0.5, 0.0, 1.0
            )
            is_inside = (index + tap >= 0) & (index + tap < side) & (share > 0)
            sums += share * tl.load(places + tap * near, mask & is_inside, 0.0)
    pixel = (group * count + view) * (columns + _SPARE) + _BEFORE + column
    tl.store(lines + pixel * _LANES + lane, sums, mask)


@program(warps=4)
def parallel_adjoint(
    volume: Floats, lines: Floats, views: Floats, count: Size, columns: Size, side: Size,
    pitch: Size, lanes: Size,
) -> None:  # fmt: skip
    """Add all views to some voxels of one row. Each voxel's shadow meets two pixels."""
    group, y, block = program_place(side, tl.cdiv(side, _PLACES))
    x, lane = block * _PLACES + tl.arange(0, _PLACES)[:, None], tl.arange(0, _LANES)[None, :]
    sums = tl.zeros((_PLACES, _LANES), tl.float32)
    for view in range(count):
        cos, sin = tl.load(views + 4 * view), tl.load(views + 4 * view + 1)
        place = tl.load(views + 4 * view + 2) + _BEFORE - sin * y + cos * x
        place = clamp(place, 0.0, (columns + _BEFORE).to(tl.float32))
        pixel = tl.floor(place)
        share = clamp((place - pixel - 0.5) * tl.load(views + 4 * view + 3) + 0.5, 0.0, 1.0)
        own = (
            lines
            + ((group * count + view) * (columns + _SPARE) + pixel.to(tl.int64)) * _LANES
            + lane
        )
        sums += tl.load(own) * (1 - share) + tl.load(own + _LANES) * share
    places, mask = (
        volume + ((group * side + y) * pitch + x) * lanes + lane,
        (x < side) & (lane < lanes),
    )
    tl.store(places, tl.load(places, mask) + sums, mask)
