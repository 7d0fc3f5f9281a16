"""A model's operators as one map from the finished volume to the frames that the camera sees."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.operators.protocols import Model

_BLOCK_VALUES = 2**26  # in a block's frames, which bounds what an operator holds while it works


@dataclass(frozen=True)
class Kernels:
    """The linear map for some frames. It takes one float32 volume, and knows nothing of autograd.

    Its frames are real planes, of which a complex frame has two.
    """

    model: Model
    frames: Sequence[int]
    planes: int
    device: torch.device

    def __reduce__(self) -> tuple[type["Kernels"], tuple[Any, ...]]:
        return type(self), (self.model, self.frames, self.planes, self.device)

    def forward(self, volume: Tensor) -> Tensor:
        """Return the frames that this volume gives."""
        x = self._analysed(volume)
        parts = [self._predict(operator, x) for operator in self._operators]
        if len(parts) == 1:
            return _contiguous(parts[0])
        shape = sum(map(len, parts)), *parts[0].shape[1:]
        return torch.cat(parts, out=arrays.empty(shape, self.device))

    def adjoint(self, frames: Tensor) -> Tensor:
        """Return the transpose of `forward`, applied to these frames."""
        total = arrays.zeros(self.model.basis.shape, self.device)
        for operator, seen in self._with_operators(frames):
            operator.add_adjoint(_padded(seen, operator.frames_shape, operator.visible), total)
        return self._synthesised(total)

    def _predict(self, operator: Any, x: Tensor) -> Tensor:
        frames: Tensor = operator.forward(x)
        return frames[..., *operator.visible]

    @property
    def _block_size(self) -> int:
        return math.ceil(_BLOCK_VALUES / self.model.frame_pixels)

    @functools.cached_property
    def _operators(self) -> list[Any]:
        size = self._block_size
        blocks = (self.frames[first : first + size] for first in range(0, len(self.frames), size))
        return [self.model.operator(block, self.device) for block in blocks]

    def _with_operators(self, frames: Tensor) -> Iterator[tuple[Any, Tensor]]:
        return zip(self._operators, frames.split(self.planes * self._block_size), strict=True)

    def _analysed(self, volume: Tensor) -> Tensor:
        model = self.model
        padded = _padded(volume, model.volume_shape, model.finished_box, model.unit)
        return model.basis.analyse(padded)

    def _synthesised(self, coefficients: Tensor) -> Tensor:
        model = self.model
        volume = _contiguous(model.basis.synthesise(coefficients)[:, *model.finished_box])
        return volume if model.unit == 1 else volume.mul_(model.unit)


class NonlinearKernels(Kernels):
    """The same for a model that is not linear, and so has a gradient in place of `adjoint`."""

    def gradient(self, volume: Tensor, frames: Tensor) -> Tensor:
        """Return Jᵀ·frames, for the Jacobian J at this volume. It runs the model again."""
        x, total = self._analysed(volume), arrays.zeros(self.model.basis.shape, self.device)
        for operator, seen in self._with_operators(frames):
            operator.predict(x).add_adjoint(seen, total)
        return self._synthesised(total)

    def _predict(self, operator: Any, x: Tensor) -> Tensor:
        frames: Tensor = operator.predict(x).frames
        return frames


def _padded(
    values: Tensor, shape: Sequence[int], box: Sequence[slice], factor: float = 1
) -> Tensor:
    """Return the values times a factor, within this box of an array whose margins are zero."""
    if values.shape == shape and factor == 1:
        return _contiguous(values)
    padded = arrays.empty(shape, values.device)
    torch.mul(values, factor, out=padded[:, *box])
    for axis, span in enumerate(box, 1):
        padded.movedim(axis, 0)[: span.start] = padded.movedim(axis, 0)[span.stop :] = 0
    return padded


def _contiguous(values: Tensor) -> Tensor:
    return (
        values
        if values.is_contiguous()
        else arrays.empty(values.shape, values.device).copy_(values)
    )
