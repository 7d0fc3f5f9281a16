"""Three levels of the symlet-4 transform of pictures (..., y, x), orthogonal at any size.

Each level wraps around, and halves the corner that holds the coarse band. An odd last sample has no
partner, and joins that band as it is. Coefficients have the same shape, in Mallat's layout.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pywt
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays, devices, threads
from distrecon.numerics.arrays import Floats
from distrecon.priors.wavelet import kernels

LEVELS = 3
BANDS = 1 + 3 * LEVELS

_FILTERS = np.array(pywt.Wavelet("sym4").filter_bank[2:], np.float32)


def bands(shape: Sequence[int]) -> list[tuple[slice, slice]]:
    """Return where each band lies, the coarsest first. In a thin picture some are empty."""
    sides = _corners(shape, LEVELS + 1)[::-1]
    found = [(slice(0, sides[0][0]), slice(0, sides[0][1]))]
    for (top, left), (bottom, right) in itertools.pairwise(sides):
        above, below = slice(0, top), slice(top, bottom)
        before, after = slice(0, left), slice(left, right)
        found += [(above, after), (below, before), (below, after)]
    return found


def analyse(x: Tensor) -> Tensor:
    """Return the wavelet coefficients W·x of pictures (..., y, x), in the same shape."""
    return _map_pictures(_analyse, x) if x.is_cpu else analyse_with_torch(x)


def synthesise(coefficients: Tensor) -> Tensor:
    """Return the pictures Wᵀ·coefficients. W is orthogonal, so this inverts `analyse`."""
    if coefficients.is_cpu:
        return _map_pictures(_synthesise, coefficients)
    return synthesise_with_torch(coefficients)


def analyse_with_torch(x: Tensor) -> Tensor:
    """Return W·x on any device."""
    x, filters = x.clone(), devices.constant(_FILTERS, x.device)
    for rows, columns in _corners(x.shape):
        for lines in (corner := x[..., :rows, :columns], corner.mT):
            paired = lines.shape[-1] // 2 * 2
            windows = devices.constant(_windows(lines.shape[-1]), x.device)
            low, high = (lines[..., windows] @ filters.T).unbind(-1)
            lines.copy_(torch.cat([low, lines[..., paired:], high], dim=-1))
    return x


def synthesise_with_torch(coefficients: Tensor) -> Tensor:
    """Return Wᵀ·coefficients on any device."""
    x, filters = coefficients.clone(), devices.constant(_FILTERS, coefficients.device)
    for rows, columns in _corners(x.shape)[::-1]:
        for lines in (corner := x[..., :rows, :columns], corner.mT):
            pairs, odd = divmod(lines.shape[-1], 2)
            low, single, high = lines.clone().split([pairs, odd, pairs], dim=-1)
            spread = (torch.stack([low, high], dim=-1) @ filters).flatten(-2)
            # Each sample lies in equally many windows, so it can gather what they spread.
            order = _windows(lines.shape[-1]).argsort(None, "stable").reshape(-1, kernels.TAPS // 2)
            lines[..., : 2 * pairs] = spread[..., devices.constant(order, x.device)].sum(-1)
            lines[..., 2 * pairs :] = single
    return x


def _corners(shape: Sequence[int], count: int = LEVELS) -> list[tuple[int, int]]:
    return [(math.ceil(shape[-2] / 2**k), math.ceil(shape[-1] / 2**k)) for k in range(count)]


def _windows(length: int) -> NDArray[np.int64]:
    taps = 2 * np.arange(length // 2)[:, None] + np.arange(kernels.TAPS)
    return np.asarray(kernels.places(length)[taps], np.int64)


def _analyse(picture: Floats, result: Floats) -> None:
    for level, (rows, columns) in enumerate(_corners(picture.shape)):
        source = result[:rows, :columns].copy() if level else picture
        kernels.split(source, rows, columns, _FILTERS, result)


def _synthesise(coefficients: Floats, result: Floats) -> None:
    known = coefficients.copy()
    for rows, columns in _corners(known.shape)[:0:-1]:
        kernels.merge(known[:rows, :columns].copy(), rows, columns, _FILTERS, known)
    kernels.merge(known, *known.shape, _FILTERS, result)


def _map_pictures(function: Callable[[Floats, Floats], None], x: Tensor) -> Tensor:
    result = arrays.empty(x.shape)
    pictures = (each.contiguous().numpy().reshape(-1, *x.shape[-2:]) for each in (x, result))
    threads.for_each(lambda pair: function(*pair), list(zip(*pictures, strict=True)))
    return result
