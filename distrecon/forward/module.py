"""The torch module that `distrecon.operator` returns."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from distrecon.errors import InputError
from distrecon.forward.autograd import Linear, Nonlinear, apply
from distrecon.forward.kernels import Kernels, NonlinearKernels
from distrecon.io.frame_sources import FrameSource
from distrecon.operators.protocols import Model, Window

Values = ArrayLike | Tensor


@dataclass(frozen=True)
class ModelledFrames:
    """Some frames of a scan, with the model that predicts them."""

    model: Model
    is_linear: bool
    source: FrameSource
    window: Window
    size: tuple[int, int]
    """The rows and columns of a frame, once it is cropped and binned."""
    planes: int
    indices: tuple[int, ...]
    """The frames' indices in the model and the source."""
    numbers: Mapping[int, int]
    """The index in the whole scan of each of those."""


class ScanOperator(nn.Module):
    """The map A from a volume (c, z, y, x) to the frames (frame, row, column) that it would give.

    It takes tensors or arrays, with or without a leading batch axis, and returns tensors. It
    computes in single precision. The frames of a model of fields are complex.
    """

    _anchor: Tensor

    def __init__(self, modelled: ModelledFrames) -> None:
        super().__init__()
        self._modelled, self._by_device = modelled, dict[torch.device, Kernels]()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)  # it follows `to`

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """The shape (c, z, y, x) of the volume that `reconstruct` gives with the same options."""
        return self._modelled.model.finished_shape

    @property
    def frames_shape(self) -> tuple[int, ...]:
        """The shape (frame, row, column) of the frames."""
        return len(self._modelled.indices), *self._modelled.size

    @property
    def frame_numbers(self) -> tuple[int, ...]:
        """Each frame's index in the scan. Frames that the model cannot use are not among them."""
        return tuple(self._modelled.numbers[index] for index in self._modelled.indices)

    @property
    def is_linear(self) -> bool:
        """Whether the model is linear, and so has an adjoint."""
        return self._modelled.is_linear

    @property
    def frames(self) -> Tensor:
        """The corrected frames, which are read on first use. NaN marks a bad pixel."""
        return self._measured.to(self._anchor.device)

    def forward(self, x: Values) -> Tensor:
        """Return the frames that this volume gives."""
        volume = self._checked(x, "a volume", self.volume_shape, is_complex=False)
        step = (Linear, self._kernels, False) if self.is_linear else (Nonlinear, self._kernels)
        frames = _for_each(
            lambda one: self._joined(apply(step[0], one.float(), *step[1:])), volume, 4
        )
        return _as_precise(frames, volume)

    def adjoint(self, y: Values) -> Tensor:
        """Return the real volume Aᵀ·y. For complex frames that is the real part of Aᴴ·y."""
        self._need_linear("an adjoint")
        frames = self._checked(y, "frames", self.frames_shape, self._is_complex)
        volume = _for_each(
            lambda one: apply(Linear, self._split(one), self._kernels, True), frames, 3
        )
        return _as_precise(volume, frames)

    def subset(self, indices: Values | slice) -> "ScanOperator":
        """Return the operator of some of these frames, given by their indices or by a mask."""
        count, chosen = self.frames_shape[0], np.empty(0, int)
        with contextlib.suppress(IndexError, TypeError, ValueError):
            key: Any = indices.cpu() if isinstance(indices, Tensor) else indices
            key = key if isinstance(key, slice) else np.atleast_1d(np.asarray(key))
            chosen = np.array(self._modelled.indices)[key]
        if chosen.ndim != 1 or not chosen.size:
            raise InputError(
                f"subset needs one or more of the indices 0 to {count - 1}, and was given "
                f"{indices!r:.60}. Give a list, a slice or a mask of the {count} frames."
            )
        modelled = replace(self._modelled, indices=tuple(chosen.tolist()))
        return ScanOperator(modelled).to(self._anchor.device)

    def as_scipy(self) -> scipy.sparse.linalg.LinearOperator:
        """Return the operator on flat NumPy arrays, for SciPy's solvers. Its unknowns are real."""
        self._need_linear("a matrix")

        def flat(function: Any, shape: tuple[int, ...], values: NDArray[Any]) -> NDArray[Any]:
            # SciPy may keep real unknowns in a complex array, and may probe with whole numbers.
            values = values if values.imag.any() else values.real
            values = values.astype(np.result_type(values, np.float32), copy=False)
            given = torch.tensor(values.reshape(shape), device=self._anchor.device)
            return np.asarray(function(given).cpu()).ravel()

        return scipy.sparse.linalg.LinearOperator(
            (math.prod(self.frames_shape), math.prod(self.volume_shape)),
            functools.partial(flat, self, self.volume_shape),
            functools.partial(flat, self.adjoint, self.frames_shape),
            dtype=np.complex64 if self._is_complex else np.float32,
        )

    def extra_repr(self) -> str:
        return f"volume_shape={self.volume_shape}, frames_shape={self.frames_shape}"

    @functools.cached_property
    def _measured(self) -> Tensor:
        given = self._modelled
        return self._joined(torch.from_numpy(given.source.read(given.indices, given.window)))

    @property
    def _kernels(self) -> Kernels:
        given, device = self._modelled, self._anchor.device
        kind = Kernels if self.is_linear else NonlinearKernels
        fresh = kind(given.model, given.indices, given.planes, device)
        return self._by_device.setdefault(device, fresh)

    @property
    def _is_complex(self) -> bool:
        return self._modelled.planes == 2

    def _joined(self, planes: Tensor) -> Tensor:
        if not self._is_complex:
            return planes
        # torch.complex would keep both parts for the backward pass.
        return torch.view_as_complex(torch.stack([planes[::2], planes[1::2]], -1))

    def _split(self, frames: Tensor) -> Tensor:
        if not self._is_complex:
            return frames.float()
        frames = frames.to(torch.complex64)
        return torch.stack([frames.real, frames.imag], 1).flatten(0, 1)

    def _need_linear(self, what: str) -> None:
        if not self.is_linear:
            raise InputError(
                f"This model is not linear, so it does not have {what}. Take its gradient with "
                "torch's autograd, or choose a linear model."
            )

    def _checked(
        self, given: Values, what: str, shape: tuple[int, ...], is_complex: bool
    ) -> Tensor:
        expected = (
            f"The operator takes {what} of {'complex' if is_complex else 'real'} floating-point "
            f"numbers, in the shape {shape} or with a batch axis before that, on the device "
            f"{self._anchor.device}. It was given"
        )
        try:
            values = (
                given if isinstance(given, Tensor) else _as_tensor(given).to(self._anchor.device)
            )
        except (TypeError, ValueError):
            raise InputError(f"{expected} a {type(given).__name__}.") from None
        is_numeric = values.is_floating_point() or (is_complex and values.is_complex())
        has_shape = values.numel() and shape in (values.shape, values.shape[1:])
        if not (is_numeric and has_shape and values.device == self._anchor.device):
            found = f"{values.dtype} of shape {tuple(values.shape)} on {values.device}"
            raise InputError(f"{expected} {found}.")
        return values


def _as_tensor(given: ArrayLike) -> Tensor:
    array = np.asarray(given)
    native = array.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(array, native, ("C_CONTIGUOUS", "WRITEABLE")))


def _for_each(function: Callable[[Tensor], Tensor], values: Tensor, axes: int) -> Tensor:
    if values.ndim == axes:
        return function(values)
    results = [function(each) for each in values]
    return results[0][None] if len(results) == 1 else torch.stack(results)


def _as_precise(result: Tensor, given: Tensor) -> Tensor:
    """Return the result in double precision if the argument was, so that the two can be mixed."""
    return result.to(torch.promote_types(result.dtype, given.dtype.to_real()))
