"""The projector onto upright detectors in Triton.

A program takes one column of pixels or of voxels, all of which share their geometry across the
axis. Lines are (view, column, row), and pixel k spans k to k + 1.
"""

import triton
import triton.language as tl
from torch import Tensor

from distrecon.modalities.ct.matrices import LEAST_DEPTH, Doubles, Z
from distrecon.modalities.ct.operators.general.upright import UprightProjector
from distrecon.numerics import devices
from distrecon.numerics.triton_programs import Block, Floats, Size, clamp, program, program_place

_HEIGHT = tl.constexpr(128)  # four for each thread, which share the cost of the geometry
_LEAST_DEPTH = tl.constexpr(LEAST_DEPTH)


class TritonProjector(UprightProjector):
    """The projector on the Triton kernels, for GPUs."""

    def shadows(self, volume: Tensor) -> Tensor:
        lines = volume.new_empty((len(self.matrices), self.columns, self.rows))
        count = len(lines) * self.columns * triton.cdiv(self.rows, _HEIGHT.value)
        cone_forward(count, volume, lines, *self._geometry(volume))
        return lines.mT.contiguous()

    def add_overlaps(self, frames: Tensor, total: Tensor, gains: Doubles | None = None) -> None:
        count = total[..., 0].numel() * triton.cdiv(total.shape[Z], _HEIGHT.value)
        factors = self._gains(gains, total).contiguous()
        cone_adjoint(count, total, frames.mT.contiguous(), *self._geometry(total), factors)

    def _geometry(self, volume: Tensor) -> tuple[Tensor | int, ...]:
        table = devices.constant(self.matrices, volume.device, "f")
        return table, len(table), self.columns, self.rows, *volume.shape


@triton.jit
def _matrix(places: Block) -> Block:
    """Return the entries of a view's matrix that are not zero: for the row, column and depth."""
    return (
        (tl.load(places), tl.load(places + 1), tl.load(places + 2), tl.load(places + 3)),
        (tl.load(places + 4), tl.load(places + 5), tl.load(places + 7)),
        (tl.load(places + 8), tl.load(places + 9), tl.load(places + 11)),
    )


@triton.jit
def _shadow(matrix: Block, x: Block, y: Block) -> Block:
    """Return the left, right, lower edge and height of the shadow of the voxel (x, y, 0)."""
    rx, ry, rz, r0 = matrix[0]
    cx, cy, c0 = matrix[1]
    dx, dy, d0 = matrix[2]
    depth = d0 + dx * x + dy * y
    scale = 1 / tl.maximum(depth, _LEAST_DEPTH)
    middle = (c0 + cx * x + cy * y) * scale
    half = tl.maximum(tl.abs(cx - middle * dx), tl.abs(cy - middle * dy)) * scale * 0.5
    half = tl.where(depth > _LEAST_DEPTH, half, 0.0)
    bottom = (r0 + rx * x + ry * y - rz * 0.5) * scale + 0.5
    return middle + 0.5 - half, middle + 0.5 + half, bottom, rz * scale


@triton.jit
def _integral(line: Block, size: Block, low: Block, length: Block) -> Block:
    """Return the integrals of a line of steps over spans of one length. It is zero elsewhere."""
    first, total = tl.floor(low), tl.zeros_like(low)
    index, start = first.to(tl.int64), low - first
    for tap in range(tl.minimum(tl.ceil(length), 1e6).to(tl.int64) + 1):
        share = tl.minimum(start + length - tap, 1.0) - tl.maximum(start - tap, 0.0)
        is_inside = (index + tap >= 0) & (index + tap < size) & (share > 0)
        total += share * tl.load(line + index + tap, is_inside, 0.0)
    return total


@program(warps=1)
def cone_forward(
    volume: Floats, lines: Floats, matrices: Floats, views: Size, columns: Size, rows: Size,
    size_x: Size, size_y: Size, slices: Size,
) -> None:  # fmt: skip
    """Sum some pixels of one column, from the few voxels that it crosses in each plane."""
    view, block, column = program_place(tl.cdiv(rows, _HEIGHT), columns)
    row, matrix = block * _HEIGHT + tl.arange(0, _HEIGHT), _matrix(matrices + 12 * view)
    cx, cy, c0 = matrix[1]
    dx, dy, d0 = matrix[2]
    nx, ny, n0 = cx - column * dx, cy - column * dy, c0 - column * d0
    by_y = tl.abs(nx) >= tl.abs(ny)
    along, across = tl.where(by_y, nx, ny), tl.where(by_y, ny, nx)
    size, sums = tl.where(by_y, size_x, size_y).to(tl.float32), tl.zeros((_HEIGHT,), tl.float32)
    slope = tl.maximum(tl.abs(dx), tl.abs(dy))
    for plane in range(tl.where(by_y, size_y, size_x)):
        middle = -(n0 + across * plane) / along
        depth = d0 + tl.where(by_y, dx * middle + dy * plane, dx * plane + dy * middle)
        depth = tl.maximum(depth, _LEAST_DEPTH)
        # The bound of `UprightProjector._reach`.
        reach = (depth + tl.abs(along)) / (2 * tl.abs(along) - slope) * (1 + slope / depth)
        first = clamp(tl.ceil(middle - reach), 0.0, size).to(tl.int64)
        for place in range(first, clamp(tl.floor(middle + reach) + 1, 0.0, size).to(tl.int64)):
            x, y = tl.where(by_y, place, plane), tl.where(by_y, plane, place)
            left, right, bottom, height = _shadow(matrix, x, y)
            width = tl.minimum(right - column, 1.0) - tl.maximum(left - column, 0.0)
            if width > 0:
                voxels, step = volume + (x.to(tl.int64) * size_y + y) * slices, 1 / height
                sums += width * height * _integral(voxels, slices, (row - bottom) * step, step)
    tl.store(lines + (view * columns + column) * rows + row, sums, row < rows)


@program(warps=1)
def cone_adjoint(
    volume: Floats, lines: Floats, matrices: Floats, views: Size, columns: Size, rows: Size,
    size_x: Size, size_y: Size, slices: Size, gains: Floats,
) -> None:  # fmt: skip
    """Add all views to some voxels of one column, each times gains[view, z]."""
    block, x, y = program_place(size_x, size_y)
    z, sums = block * _HEIGHT + tl.arange(0, _HEIGHT), tl.zeros((_HEIGHT,), tl.float32)
    edge = columns.to(tl.float32)
    for view in range(views):
        left, right, bottom, height = _shadow(_matrix(matrices + 12 * view), x, y)
        left, right, seen = clamp(left, 0.0, edge), clamp(right, 0.0, edge), tl.zeros_like(sums)
        for column in range(left.to(tl.int64), tl.ceil(right).to(tl.int64)):
            width = tl.minimum(right - column, 1.0) - tl.maximum(left - column, 0.0)
            line = lines + (view * columns + column) * rows
            seen += width * _integral(line, rows, bottom + z * height, height)
        sums += seen * tl.load(gains + view * slices + z, z < slices, 0.0)
    places = volume + (x * size_y + y) * slices + z
    tl.store(places, tl.load(places, z < slices) + sums, z < slices)
