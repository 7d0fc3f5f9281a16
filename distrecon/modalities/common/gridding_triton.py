"""The interpolation of the non-uniform FFT in Triton, and its adjoint.

The adjoint is a gather too. The points are sorted into square bins, and each tile of the grid sums
those of the four bins that can reach it.
"""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from distrecon.modalities.common.gridding import STEEPNESS, WIDTH, Gridding
from distrecon.numerics.triton_programs import Block, Floats, Indices, Size, program, program_place

_WIDTH, _STEEPNESS = tl.constexpr(WIDTH), tl.constexpr(STEEPNESS)
_TILE = tl.constexpr(16)  # the side of a tile and of a bin, and the least that `tl.dot` takes
_SAMPLED, _SUMMED = tl.constexpr(128), tl.constexpr(32)  # points at a time


class TritonGridding(Gridding):
    """The non-uniform FFT on the Triton kernels, for GPUs."""

    def _interpolate(self, grid: Tensor) -> Tensor:
        (sets, channels), count = grid.shape[:2], self._y.shape[1]
        samples = grid.new_empty((sets, channels, count))
        given = _as_floats(grid), _as_floats(samples), self._points, count, channels, self._fine
        gridding_forward(sets * channels * triton.cdiv(count, _SAMPLED.value), *given)
        return samples

    def _spread(self, samples: Tensor) -> Tensor:
        (sets, channels, count), fine, tiles = samples.shape, self._fine, self._tiles
        grid = samples.new_empty((sets, channels, tiles * _TILE.value, tiles * _TILE.value))
        given = _as_floats(grid), _as_floats(samples), self._points, *self._bins
        gridding_adjoint(sets * channels * tiles**2, *given, count, channels, tiles)
        grid[..., : WIDTH - 1, :] += grid[..., fine : fine + WIDTH - 1, :]
        grid[..., : WIDTH - 1] += grid[..., fine : fine + WIDTH - 1]
        return grid[..., :fine, :fine]

    @property
    def _tiles(self) -> int:
        """The tiles along a side of the grid, with a margin for the cells that wrap around."""
        return int(triton.cdiv(self._fine + WIDTH - 1, _TILE.value))

    @functools.cached_property
    def _points(self) -> Tensor:
        """Each point's first row and column, and how far they lie from it, as (set, point, 4)."""
        points = self._y.new_empty((*self._y.shape, 4), dtype=torch.float32)
        for axis, radians in enumerate((self._y, self._x)):
            first, places = self._first_cells(radians)
            points[..., axis], points[..., 2 + axis] = first % self._fine, first - places
        return points

    @functools.cached_property
    def _bins(self) -> tuple[Tensor, Tensor]:
        """The points in the order of their bins, and where each bin starts in that order.

        Each set's first row and column of bins are empty, so that every tile has four.
        """
        side, (sets, count), device = self._tiles + 1, self._y.shape, self._y.device
        rows, columns = (self._points[..., axis].long() // _TILE.value + 1 for axis in (0, 1))
        rows += side * torch.arange(sets, device=device)[:, None]
        bins, order = rows.mul_(side).add_(columns).flatten().sort(stable=True)
        starts = torch.searchsorted(bins, torch.arange(sets * side**2 + 1, device=device))
        return order.remainder_(count), starts


def _as_floats(values: Tensor) -> Tensor:
    return torch.view_as_real(values.contiguous())


@triton.jit
def _point(places: Block, mask: Block) -> Block:
    row, column = tl.load(places, mask, 0.0), tl.load(places + 1, mask, 0.0)
    y, x = tl.load(places + 2, mask, 0.0), tl.load(places + 3, mask, 0.0)
    return row.to(tl.int64), column.to(tl.int64), y, x


@triton.jit
def _weight(distance: Block, tap: Block) -> Block:
    """Return the weight of the cell `tap` after a point's first, which lies at this distance."""
    ratio = (distance + tap) * (2 / _WIDTH)
    return tl.exp((tl.sqrt(tl.maximum(1 - ratio * ratio, 0.0)) - 1) * _STEEPNESS)


@triton.jit
def _tile_weights(distance: Block, taps: Block) -> Block:
    return tl.where((taps >= 0) & (taps < _WIDTH), _weight(distance, taps), 0.0)


@triton.jit
def _wrapped(cell: Block, fine: Block) -> Block:
    return tl.where(cell < fine, cell, cell - fine)


@program(warps=4)
def gridding_forward(
    grid: Floats, samples: Floats, points: Floats, count: Size, channels: Size, fine: Size
) -> None:
    """Write some samples of one plane, each from its square of cells."""
    own_set, channel, block = program_place(channels, tl.cdiv(count, _SAMPLED))
    n, plane = block * _SAMPLED + tl.arange(0, _SAMPLED), own_set * channels + channel
    row, column, y, x = _point(points + 4 * (own_set * count + n), n < count)
    real, imag = tl.zeros_like(y), tl.zeros_like(y)
    for i in tl.static_range(_WIDTH):
        line, down = grid + 2 * fine * (plane * fine + _wrapped(row + i, fine)), _weight(y, i)
        for j in tl.static_range(_WIDTH):
            cell, weight = line + 2 * _wrapped(column + j, fine), down * _weight(x, j)
            real, imag = real + weight * tl.load(cell), imag + weight * tl.load(cell + 1)
    tl.store(samples + 2 * (plane * count + n), real, n < count)
    tl.store(samples + 2 * (plane * count + n) + 1, imag, n < count)


@program(warps=4, registers=224)
def gridding_adjoint(
    grid: Floats, samples: Floats, points: Floats, order: Indices, starts: Indices, count: Size,
    channels: Size, tiles: Size,
) -> None:  # fmt: skip
    """Write one tile of one plane. The weights along its two sides make a product of matrices."""
    plane, down, across = program_place(tiles, tiles)
    own_set, cells = plane // channels, tl.arange(0, _TILE).to(tl.int64)
    rows, columns = (down * _TILE + cells)[:, None], (across * _TILE + cells)[None, :]
    real, imag = tl.zeros((_TILE, _TILE), tl.float32), tl.zeros((_TILE, _TILE), tl.float32)
    for below in tl.static_range(2):
        pair = starts + (own_set * (tiles + 1) + down + below) * (tiles + 1) + across
        stop = tl.load(pair + 2)
        for start in range(tl.load(pair), stop, _SUMMED):
            place = start + tl.arange(0, _SUMMED).to(tl.int64)
            n = tl.load(order + place, place < stop, 0)
            row, column, y, x = _point(points + 4 * (own_set * count + n), place < stop)
            of_rows = _tile_weights(y[None, :], rows - row[None, :])
            of_columns = _tile_weights(x[:, None], columns - column[:, None])
            sample, mask = (samples + 2 * (plane * count + n))[:, None], (place < stop)[:, None]
            real = tl.dot(of_rows, of_columns * tl.load(sample, mask, 0.0), real, "ieee")
            imag = tl.dot(of_rows, of_columns * tl.load(sample + 1, mask, 0.0), imag, "ieee")
    own = grid + 2 * ((plane * tiles * _TILE + rows) * tiles * _TILE + columns)
    tl.store(own, real)
    tl.store(own + 1, imag)
