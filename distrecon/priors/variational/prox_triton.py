"""Split Bregman's steps in Triton. A program takes a small rectangle of one slice."""

import triton
import triton.language as tl
from torch import Tensor

from distrecon.numerics.triton_programs import Block, Floats, Real, Size, program, program_place
from distrecon.priors.variational.prox import Steps

_ROWS, _COLUMNS = tl.constexpr(8), tl.constexpr(64)


class TritonSteps(Steps):
    """The steps on the Triton kernels, for GPUs."""

    def prox(self, noisy: Tensor, weight: float, dual: Tensor, iterations: int) -> Tensor:
        noisy, (count, *grid) = noisy.contiguous(), self._grid(noisy)
        x, before, residual = (noisy.new_empty(noisy.shape) for _ in range(3))
        tv_primal(count, noisy, dual, x, *grid, weight)
        before.copy_(x)
        for _ in range(iterations):
            tv_dual(count, x, dual, *grid, self.penalty / weight, self.floor, self.growth)
            tv_residual(count, noisy, dual, x, before, residual, *grid, weight)
            tv_relax(count, residual, x, *grid, self.penalty)
        return x

    def ascend(self, x: Tensor, dual: Tensor, step: float) -> Tensor:
        result, (count, *grid) = x.new_zeros(x.shape), self._grid(x)
        tv_dual(count, x.contiguous(), dual, *grid, step, self.floor, self.growth)
        tv_primal(count, result, dual, result, *grid, -1.0)
        return result

    def _grid(self, x: Tensor) -> tuple[int, *tuple[float, ...]]:
        """Return the number of programs, a channel's shape, and the factors of ∇."""
        channels, slices, rows, columns = x.shape
        count = triton.cdiv(rows, _ROWS.value) * triton.cdiv(columns, _COLUMNS.value)
        return channels * slices * count, slices, rows, columns, *self.nabla


@triton.jit
def _voxels(slices: Block, rows: Block, columns: Block) -> Block:
    """Return z, y and x, which of them exist, and their places in a volume and in a dual one."""
    plane, band, block = program_place(tl.cdiv(rows, _ROWS), tl.cdiv(columns, _COLUMNS))
    y = band * _ROWS + tl.arange(0, _ROWS)[:, None]
    x = block * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    at, channel = (plane * rows + y) * columns + x, plane // slices
    in_dual = at + 2 * channel * slices * rows * columns
    z = plane % slices + tl.zeros((1, 1), tl.int64)
    return z, y, x, (y < rows) & (x < columns), at, in_dual


@triton.jit
def _divergence(
    dual: Block, slices: Block, rows: Block, columns: Block, sz: Block, sy: Block, sx: Block
) -> Block:
    z, y, x, mask, _, in_dual = _voxels(slices, rows, columns)
    pz, size = dual + in_dual, slices * rows * columns
    py, px = pz + size, pz + 2 * size
    return (
        sz * (tl.load(pz, mask, 0.0) - tl.load(pz - rows * columns, mask & (z > 0), 0.0))
        + sy * (tl.load(py, mask, 0.0) - tl.load(py - columns, mask & (y > 0), 0.0))
        + sx * (tl.load(px, mask, 0.0) - tl.load(px - 1, mask & (x > 0), 0.0))
    )


@program(warps=4)
def tv_primal(
    noisy: Floats, dual: Floats, result: Floats, slices: Size, rows: Size, columns: Size,
    sz: Real, sy: Real, sx: Real, weight: Real,
) -> None:  # fmt: skip
    """Write noisy + weight·div dual."""
    _z, _y, _x, mask, at, _ = _voxels(slices, rows, columns)
    divergence = _divergence(dual, slices, rows, columns, sz, sy, sx)
    tl.store(result + at, tl.load(noisy + at, mask, 0.0) + weight * divergence, mask)


@program(warps=4)
def tv_dual(
    volume: Floats, dual: Floats, slices: Size, rows: Size, columns: Size,
    sz: Real, sy: Real, sx: Real, step: Real, floor: Real, growth: Real,
) -> None:  # fmt: skip
    """Shrink dual + step·∇volume into `dual`."""
    z, y, x, mask, at, in_dual = _voxels(slices, rows, columns)
    here, pz, size = tl.load(volume + at, mask, 0.0), dual + in_dual, slices * rows * columns
    dz = sz * (tl.load(volume + at + rows * columns, mask & (z < slices - 1), here) - here)
    dy = sy * (tl.load(volume + at + columns, mask & (y < rows - 1), here) - here)
    dx = sx * (tl.load(volume + at + 1, mask & (x < columns - 1), here) - here)
    a = tl.load(pz, mask, 0.0) + step * dz
    b = tl.load(pz + size, mask, 0.0) + step * dy
    c = tl.load(pz + 2 * size, mask, 0.0) + step * dx
    smooth = 1 + step * tl.sqrt(floor + growth * (dz * dz + dy * dy + dx * dx))
    shrink = 1 / tl.where(floor > 0, smooth, tl.sqrt(tl.maximum(a * a + b * b + c * c, 1.0)))
    tl.store(pz, a * shrink, mask)
    tl.store(pz + size, b * shrink, mask)
    tl.store(pz + 2 * size, c * shrink, mask)


@program(warps=4)
def tv_residual(
    noisy: Floats, dual: Floats, volume: Floats, before: Floats, residual: Floats, slices: Size,
    rows: Size, columns: Size, sz: Real, sy: Real, sx: Real, weight: Real,
) -> None:  # fmt: skip
    """Write 2·now − before − volume for now = noisy + weight·div dual, which `before` keeps."""
    _z, _y, _x, mask, at, _ = _voxels(slices, rows, columns)
    now = tl.load(noisy + at, mask, 0.0) + weight * _divergence(
        dual, slices, rows, columns, sz, sy, sx
    )
    gap = (now - tl.load(before + at, mask, 0.0)) + (now - tl.load(volume + at, mask, 0.0))
    tl.store(residual + at, gap, mask)
    tl.store(before + at, now, mask)


@triton.jit
def _neighbours(places: Block, stride: Block, index: Block, size: Block, mask: Block) -> Block:
    before = tl.load(places - stride, mask & (index > 0), 0.0)
    return before + tl.load(places + stride, mask & (index < size - 1), 0.0)


@program(warps=4)
def tv_relax(
    residual: Floats, volume: Floats, slices: Size, rows: Size, columns: Size,
    sz: Real, sy: Real, sx: Real, penalty: Real,
) -> None:  # fmt: skip
    """Add the red-black sweep of `Differences.sweep` to the volume."""
    z, y, x, mask, at, _ = _voxels(slices, rows, columns)
    own, is_black = residual + at, mask & ((z + y + x) & 1 == 1)
    reds = (
        sz * sz * _neighbours(own, rows * columns, z, slices, is_black)
        + sy * sy * _neighbours(own, columns, y, rows, is_black)
        + sx * sx * _neighbours(own, 1, x, columns, is_black)
    )
    gain = 1 / (1 + 2 * penalty * (sz * sz + sy * sy + sx * sx))
    change = gain * (tl.load(own, mask, 0.0) + reds * (penalty * gain))
    tl.store(volume + at, tl.load(volume + at, mask, 0.0) + change, mask)
