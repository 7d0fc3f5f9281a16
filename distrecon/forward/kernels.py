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
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts)

    def adjoint(self, frames: Tensor) -> Tensor:
        """Return the transpose of `forward`, applied to these frames."""
        total = arrays.zeros(self.model.basis.shape, self.device)
        for operator, seen in self._with_operators(frames):
            padded = seen.contiguous()
            if seen.shape != operator.frames_shape:
                padded = arrays.zeros(operator.frames_shape, self.device)
                padded[..., *operator.visible] = seen
            operator.add_adjoint(padded, total)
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
        if volume.shape == model.volume_shape and model.unit == 1:
            return model.basis.analyse(volume.contiguous())
        blank = arrays.empty if volume.shape == model.volume_shape else arrays.zeros
        padded = blank(model.volume_shape, self.device)
        torch.mul(volume, model.unit, out=padded[:, *model.finished_box])
        return model.basis.analyse(padded)

    def _synthesised(self, coefficients: Tensor) -> Tensor:
        model = self.model
        volume = model.basis.synthesise(coefficients)[:, *model.finished_box].contiguous()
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
