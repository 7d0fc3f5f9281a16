"""The non-uniform FFT of square planes, for GPUs. A CPU uses the library FINUFFT.

It interpolates on a grid that is twice as fine, with the kernel of Barnett, Magland and
af Klinteberg, "A Parallel Nonuniform Fast Fourier Transform Library Based on an 'Exponential of
Semicircle' Kernel".
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from distrecon.modalities.common.optics import fast_length
from distrecon.numerics import batches, devices
from distrecon.numerics.arrays import Floats
from distrecon.numerics.kernels import Case, Kernel, random_inputs

WIDTH = 6  # cells of the fine grid, for an error of about 1e-5
STEEPNESS = 2.3 * WIDTH


def plane_bytes(side: int, points: int) -> int:
    """Return the size of a plane's share in a batch. The other half goes to batches of points."""
    return 2 * (16 * _fine_side(side) ** 2 + 48 * points)


class Gridding:
    """The sums Σ f[m, n]·exp(−i·(m·y + n·x)), where m and n count from the voxel side // 2.

    The frequencies y and x are in radians a voxel, with the axes (set, point). Planes are complex
    (set, channel, m, n), and samples (set, channel, point).
    """

    def __init__(self, side: int, y: Tensor, x: Tensor) -> None:
        self._fine, self._y, self._x = _fine_side(side), y, x
        places = (torch.arange(side, device=y.device) - side // 2) % self._fine
        self._corners = ..., places[:, None], places
        self._correction = devices.resident(_correction(side), y.device)

    def forward(self, planes: Tensor) -> Tensor:
        """Return the samples of planes."""
        grid = planes.new_zeros((*planes.shape[:2], self._fine, self._fine))
        grid[self._corners] = planes * self._correction
        grid = torch.fft.fft2(grid)
        return self._interpolate(grid)

    def adjoint(self, samples: Tensor) -> Tensor:
        """Return the planes that the conjugate transpose of `forward` gives."""
        planes: Tensor = torch.fft.ifft2(self._spread(samples), norm="forward")[self._corners]
        return planes.mul_(self._correction)

    def _interpolate(self, grid: Tensor) -> Tensor:
        """Return the samples of the fine grid (set, channel, row, column)."""
        sets, channels = grid.shape[:2]
        table = torch.view_as_real(grid).movedim(1, 3).reshape(-1, 2 * channels)
        samples = grid.new_empty((*self._y.shape, channels))
        for points in batches.split(samples.shape[1], 2 * sets * (16 * WIDTH**2 + 8 * channels)):
            cells, weights = self._stencils(points)
            sums = embedding_bag(cells, table, mode="sum", per_sample_weights=weights)
            samples[:, points] = torch.view_as_complex(sums.view(sets, -1, channels, 2))
        return samples.mT

    def _spread(self, samples: Tensor) -> Tensor:
        """Return the fine grid that the adjoint of `_interpolate` gives."""
        sets, channels, count = samples.shape
        grid = samples.new_zeros((sets, self._fine, self._fine, channels))
        sums = torch.view_as_real(grid).view(-1, 2 * channels)
        for points in batches.split(count, 2 * sets * WIDTH**2 * (40 + 8 * channels)):
            cells, weights = self._stencils(points)
            values = torch.view_as_real(samples[..., points].mT).reshape(len(cells), 1, -1)
            # On a GPU this sorts the cells, and so adds in the same order in every run.
            sums.index_put_((cells,), values * weights[..., None], accumulate=True)
        return grid.movedim(3, 1)

    def _stencils(self, points: slice) -> tuple[Tensor, Tensor]:
        """Return the cells of all sets' grids that each point takes, and their weights."""
        (rows, down), (columns, across) = (self._taps(f[:, points]) for f in (self._y, self._x))
        rows += self._fine * torch.arange(len(rows), device=rows.device)[:, None, None]
        cells = (self._fine * rows)[..., None] + columns[..., None, :]
        weights = down[..., None] * across[..., None, :]
        return cells.reshape(-1, WIDTH**2), weights.reshape(-1, WIDTH**2)

    def _taps(self, radians: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest cells along one axis, and their weights."""
        first, places = self._first_cells(radians[..., None])
        cells = first + torch.arange(WIDTH, device=places.device)
        return cells.long() % self._fine, _kernel((cells - places).float())

    def _first_cells(self, radians: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first cell that each point takes along one axis, and the point's own place."""
        places = radians * (self._fine / math.tau)
        return (places - WIDTH / 2).ceil(), places


def _fine_side(side: int) -> int:
    return fast_length(2 * max(side, WIDTH))


def _kernel(cells: Tensor) -> Tensor:
    return (STEEPNESS * ((1 - (2 * cells / WIDTH).square()).clamp(min=0).sqrt() - 1)).exp()


@functools.lru_cache(maxsize=4)
def _correction(side: int) -> Floats:
    """Return 1 over the kernel's Fourier transform, at each voxel of a plane."""
    nodes, weights = np.multiply(np.polynomial.legendre.leggauss(8 * WIDTH), WIDTH / 2)
    waves = np.cos(np.outer(np.arange(side) - side // 2, nodes) * (math.tau / _fine_side(side)))
    transform = waves @ (weights * _kernel(torch.from_numpy(nodes)).numpy())
    return np.asarray(1 / np.outer(transform, transform), np.float32)


def _triton_gridding() -> type[Gridding]:
    from distrecon.modalities.common.gridding_triton import TritonGridding

    return TritonGridding


def _case(kind: type[Gridding], device: torch.device, is_large: bool) -> Case:
    sets, channels, side, lines, length = (1, 2, 1024, 256, 1536) if is_large else (2, 2, 9, 9, 15)
    angles = (2.4 * torch.arange(sets * lines, dtype=torch.float64)).view(sets, lines, 1)
    turns = math.tau * torch.fft.fftfreq(length, dtype=torch.float64)
    y, x = ((part * turns).flatten(1).to(device) for part in (angles.sin(), angles.cos()))
    shapes = (sets, channels, side, side, 2), (sets, channels, lines * length, 2)
    planes, samples = map(torch.view_as_complex, random_inputs(device, *shapes))
    operations = {
        "forward": lambda: kind(side, y, x).forward(planes),
        "adjoint": lambda: kind(side, y, x).adjoint(samples),
    }
    return Case(f"{sets * channels} planes of {side} × {side}, {lines} lines", operations)


KERNEL = Kernel[type[Gridding]]("gridding", Gridding, None, _triton_gridding, _case)
