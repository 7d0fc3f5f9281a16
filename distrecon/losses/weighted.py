"""The l2 loss with a weight for each pixel, from its counts."""

import functools
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from distrecon.losses.exposure import LINEAR, Exposure
from distrecon.losses.proximal.conjugate_gradients import InnerIterations
from distrecon.losses.term import BlockArray, Memory
from distrecon.numerics import arrays
from distrecon.operators.protocols import Inverse, Operator

LEAST_ATTENUATION = -0.5
"""A pixel that is brighter than this allows is a stray flash, and gains no more weight by it."""


@dataclass(frozen=True)
class WeightedSquares:
    """The `Term` g(x) = (weight/2)·Σ w·(B·x − y)², for an operator without margins.

    The logarithm of n counts has the variance 1/n, so w = n / level. Without a beam, w = 1.

    If the block keeps a baseline, that is added to B·x.
    """

    is_complete: ClassVar = False

    operator: Operator
    frames: Tensor
    """(frame, row, column). NaN marks a pixel that was not observed."""
    weight: float
    memory: Memory = field(default_factory=dict[BlockArray, Tensor])
    noise: float = 0.0
    exposure: Exposure = LINEAR

    @property
    def typical_frames(self) -> Tensor:
        return self.frames

    def assess(self, x: Tensor) -> tuple[float, Tensor]:
        predicted = self._predict(x)
        return self.weight * self._loss(predicted), predicted.sub_(self.frames)

    def add_back_projection(self, total: Tensor) -> None:
        self.operator.add_adjoint(self.weight * self._weights * self._values, total)

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        self.operator.add_adjoint(self._slope(self._predict(x)).mul_(self.weight), total)

    def add_subgradient(self, x: Tensor, total: Tensor) -> None:
        self.add_gradient(x, total)

    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        predicted, last = self._predict(x), self.memory.get(BlockArray.DUAL)
        last = torch.zeros_like(predicted) if last is None else last
        self.memory[BlockArray.DUAL] = dual = self._next_dual(last, predicted, step)
        self.operator.add_adjoint(self.weight * dual, total)

    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        frames = self.operator.forward(direction).mul_(self._weights)
        self.operator.add_adjoint(frames.mul_(self.weight), total)

    def add_prox_step(self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor) -> None:
        target, weights = self._parabola(estimate)
        inner = InnerIterations(self.operator, self.memory, weights)
        inner.add_prox_step(v, self._less_baseline(target), gamma * self.weight, total)

    def add_reduced_prox_step(
        self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor
    ) -> None:
        target, weights = self._parabola(estimate)
        InnerIterations(self.operator, self.memory, weights).add_reduced_step(
            v, self._less_baseline(target), gamma * self.weight, total
        )

    def _predict(self, x: Tensor) -> Tensor:
        predicted = self.operator.forward(x)
        return predicted if self._baseline is None else predicted.add_(self._baseline)

    def _less_baseline(self, frames: Tensor) -> Tensor:
        return frames if self._baseline is None else frames - self._baseline

    def _loss(self, predicted: Tensor) -> float:
        """Return g / weight."""
        return float((predicted - self._values).square_().mul_(self._weights).sum()) / 2

    def _slope(self, predicted: Tensor) -> Tensor:
        """Return the loss's derivative in each pixel. The prediction is used up."""
        return predicted.sub_(self._values).mul_(self._weights)

    def _next_dual(self, dual: Tensor, predicted: Tensor, step: float) -> Tensor:
        """Return prox_{Sf*}(dual + S·predicted), for S = step·w. The prediction is used up."""
        return predicted.sub_(self._values).mul_(self._weights).mul_(step).add_(dual).div_(1 + step)

    def _parabola(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """Return the y and w of the weighted squares that stand for the loss near the estimate."""
        return self._values, self._weights

    @functools.cached_property
    def _baseline(self) -> Tensor | None:
        return self.memory.get(BlockArray.BASELINE)

    @functools.cached_property
    def _values(self) -> Tensor:
        return self.frames.nan_to_num()

    @functools.cached_property
    def _weights(self) -> Tensor:
        if self.exposure.beam is None:
            return self.frames.isfinite().float()
        weights = self.frames.clamp(min=LEAST_ATTENUATION).neg_().exp_()
        return weights.mul_(self._beam / self.exposure.level).nan_to_num_()

    @functools.cached_property
    def _beam(self) -> Tensor:
        assert self.exposure.beam is not None
        return arrays.borrow(self.exposure.beam).to(self.frames.device)


def keep_baseline(inverse: Inverse, term: WeightedSquares, _: object, inverted: Tensor) -> None:
    """Be the block function that finds the baseline, given the direct solution.

    Without one, a solver would have to fit all the sample into the grid, and would pile it up
    toward the rim.
    """
    unexplained = term.typical_frames - term.operator.forward(inverted)
    term.memory[BlockArray.BASELINE] = inverse.from_beyond(unexplained)
