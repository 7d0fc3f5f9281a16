"""A thin layer's effect on fields, as Numba kernels for CPUs and in torch for any device.

Fields are complex (frame, row, column). A layer is delta_n and kappa, as (2, frame, row, column),
with one frame if all share it. Its transmission is t = exp(i·path·(delta_n + i·kappa)).
"""

import math
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from distrecon.numerics.arrays import Floats
from distrecon.numerics.compiling import compiled

_DARKEST = np.float32(8)  # of −log|t|, so that a wild iterate cannot overflow
_ONE, _TWO = np.float32(1), np.float32(2)
_TURN, _PI, _HALVED = np.float32(1 / math.tau), np.float32(math.pi), np.float32(1 / 32)
# Taylor coefficients, highest first. The library's functions would not be vectorised.
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in reversed(range(7)))
_COSINE = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in reversed(range(7)))
_GROWTH = tuple(np.float32(1 / math.factorial(k + 1)) for k in reversed(range(7)))

_FAST = {"contract", "nnan", "nsz"}
_helper = njit(forceinline=True, error_model="numpy", fastmath=_FAST)
_kernel = compiled(fastmath=_FAST)


def transmit(fields: Tensor, layer: Tensor, paths: Tensor) -> None:
    """Multiply the fields by the layer's transmission t, in place. `paths` has one per frame."""
    if fields.is_cpu:
        _transmit(_flat(fields), *map(_flat, layer), paths.numpy())
    else:
        transmit_with_torch(fields, layer, paths)


def transmit_back(
    fields: Tensor, adjoints: Tensor, layer: Tensor, paths: Tensor, gradient: Tensor
) -> None:
    """Undo `transmit` on the fields, and apply its adjoint to `adjoints`, both in place.

    The gradient with respect to the layer is added to `gradient`, which has the layer's shape.
    """
    if fields.is_cpu:
        _transmit_back(*map(_flat, (fields, adjoints, *layer, *gradient)), paths.numpy())
    else:
        transmit_back_with_torch(fields, adjoints, layer, paths, gradient)


def transmit_with_torch(fields: Tensor, layer: Tensor, paths: Tensor) -> None:
    """Multiply the fields by t in place, as `transmit` does, on any device."""
    fields *= _transmission(layer, paths)


def transmit_back_with_torch(
    fields: Tensor, adjoints: Tensor, layer: Tensor, paths: Tensor, gradient: Tensor
) -> None:
    """Take fields and adjoints back through a layer, as `transmit_back` does, on any device."""
    overlap, t = adjoints.conj() * fields * paths[:, None, None], _transmission(layer, paths)
    gradient -= torch.stack([overlap.imag, overlap.real]).sum_to_size(gradient.shape)
    fields /= t
    adjoints *= t.conj()


def _transmission(layer: Tensor, paths: Tensor) -> Tensor:
    phase, loss = layer * paths[:, None, None]
    return torch.polar(loss.clamp(-float(_DARKEST), float(_DARKEST)).neg().exp(), phase)


def _flat(planes: Tensor) -> Floats:
    """Return a view with one row of floats for each frame."""
    floats = torch.view_as_real(planes) if planes.is_complex() else planes
    return floats.view(len(planes), -1).numpy()


@_helper
def _series(c: Any, x: Any) -> Any:
    return (((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]


@_helper
def _polar(phase: Any, loss: Any) -> Any:
    """Return cos(phase), sin(phase) and exp(−loss)."""
    turns = phase * _TURN
    half = (turns - np.rint(turns)) * _PI
    sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
    part = -_HALVED * min(max(loss, -_DARKEST), _DARKEST)
    rise = part * _series(_GROWTH, part)
    for _ in range(5):  # squares 1 + rise, without losing a small rise to the 1
        rise *= _TWO + rise
    return _ONE - _TWO * sine * sine, _TWO * sine * cosine, _ONE + rise


@_kernel
def _transmit(fields: Floats, delta_n: Floats, kappa: Floats, paths: Floats) -> None:
    for frame in range(len(fields)):
        own, path = frame % len(delta_n), paths[frame]
        u, index, absorption = fields[frame], delta_n[own], kappa[own]
        for i in range(len(index)):
            cosine, sine, size = _polar(path * index[i], path * absorption[i])
            real, imag = u[2 * i] * size, u[2 * i + 1] * size
            u[2 * i], u[2 * i + 1] = real * cosine - imag * sine, real * sine + imag * cosine


@_kernel
def _transmit_back(
    fields: Floats,
    adjoints: Floats,
    delta_n: Floats,
    kappa: Floats,
    gradient_n: Floats,
    gradient_kappa: Floats,
    paths: Floats,
) -> None:
    for frame in range(len(fields)):
        own, path = frame % len(delta_n), paths[frame]
        u, a, index, absorption = fields[frame], adjoints[frame], delta_n[own], kappa[own]
        by_index, by_absorption = gradient_n[own], gradient_kappa[own]
        for i in range(len(index)):
            by_index[i] -= path * (a[2 * i] * u[2 * i + 1] - a[2 * i + 1] * u[2 * i])
            by_absorption[i] -= path * (a[2 * i] * u[2 * i] + a[2 * i + 1] * u[2 * i + 1])
        for i in range(len(index)):
            cosine, sine, size = _polar(path * index[i], path * absorption[i])
            real, imag = u[2 * i] / size, u[2 * i + 1] / size
            u[2 * i], u[2 * i + 1] = real * cosine + imag * sine, imag * cosine - real * sine
            real, imag = a[2 * i] * size, a[2 * i + 1] * size
            a[2 * i], a[2 * i + 1] = real * cosine + imag * sine, imag * cosine - real * sine
