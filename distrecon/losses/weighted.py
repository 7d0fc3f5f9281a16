"""The l2 loss with a weight for each pixel, from its counts."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.exposure import LINEAR, Exposure
from distrecon.losses.proximal.conjugate_gradients import ConjugateGradientMap
from distrecon.losses.term import BlockArray, ProximalMap, Term
from distrecon.numerics import devices
from distrecon.operators.protocols import Inverse, Operator

LEAST_ATTENUATION = -0.5
"""The least attenuation that sets a pixel's weight. A brighter pixel is a stray flash."""


@dataclass(frozen=True)
class WeightedSquares(Term[Operator]):
    """The term g(x) = (weight/2)·Σ w·(B·x − y)², for an operator without margins.

    The logarithm of n counts has the variance 1/n, so w = n / level. Without a beam, w = 1.

    If the block keeps a baseline, that is added to B·x.
    """

    exposure: Exposure = LINEAR

    def assess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        predicted = self._predict(x)
        return self.weight * self._loss(predicted), predicted.sub_(self.frames)

    def add_back_projection(self, total: Tensor) -> None:
        self.operator.add_adjoint(self.weight * self._weights * self._values, total)

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        self.operator.add_adjoint(self._derivative(self._predict(x)).mul_(self.weight), total)

    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        predicted, last = self._predict(x), self.state.get(BlockArray.DUAL)
        last = torch.zeros_like(predicted) if last is None else last
        self.state[BlockArray.DUAL] = dual = self._next_dual(last, predicted, step)
        self.operator.add_adjoint(self.weight * dual, total)

    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        frames = self.operator.forward(direction).mul_(self._weights)
        self.operator.add_adjoint(frames.mul_(self.weight), total)

    def proximal_map(self, estimate: Tensor) -> ProximalMap:
        target, weights = self._quadratic_model(estimate)
        target = target if self._baseline is None else target - self._baseline
        return ConjugateGradientMap(self, target, weights)

    def evened(self, misfit: Tensor, frame: int) -> Tensor:
        if self.exposure.beam is None:
            return misfit
        return self._relative_counts(self.frames[frame]).sqrt_().mul_(misfit)

    def _predict(self, x: Tensor) -> Tensor:
        predicted = self.operator.forward(x)
        return predicted if self._baseline is None else predicted.add_(self._baseline)

    def _loss(self, predicted: Tensor) -> Tensor:
        """Return g / weight."""
        return (
            self.reduce.device_sum((predicted - self._values).square_().mul_(self._weights).sum())
            / 2
        )

    def _derivative(self, predicted: Tensor) -> Tensor:
        """Return the loss's derivative in each pixel. The prediction is overwritten."""
        return predicted.sub_(self._values).mul_(self._weights)

    def _next_dual(self, dual: Tensor, predicted: Tensor, step: float) -> Tensor:
        """Return prox_{Sf*}(dual + S·predicted), for S = step·w. It overwrites `predicted`."""
        return predicted.sub_(self._values).mul_(self._weights).mul_(step).add_(dual).div_(1 + step)

    def _quadratic_model(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """Return the y and w of the weighted squares that stand for the loss near the estimate."""
        return self._values, self._weights

    @functools.cached_property
    def _baseline(self) -> Tensor | None:
        return self.state.get(BlockArray.BASELINE)

    @functools.cached_property
    def _values(self) -> Tensor:
        return self.frames.nan_to_num()

    @functools.cached_property
    def _weights(self) -> Tensor:
        if self.exposure.beam is None:
            return self.frames.isfinite().float()
        return self._relative_counts(self.frames)

    def _relative_counts(self, frames: Tensor) -> Tensor:
        counts = frames.clamp(min=LEAST_ATTENUATION).neg_().exp_()
        return counts.mul_(self._beam / self.exposure.level).nan_to_num_()

    @functools.cached_property
    def _beam(self) -> Tensor:
        assert self.exposure.beam is not None
        return devices.resident(self.exposure.beam, self.frames.device)


def keep_baseline(inverse: Inverse, term: WeightedSquares, _: object, inverted: Tensor) -> None:
    """Store what the sample beyond the grid adds to a block's frames. It is a `BlockFunction`.

    `inverted` is the direct solution. Without this baseline, a solver would have to fit all of the
    sample into the grid, and would pile it up toward the rim.
    """
    unexplained = term.typical_frames - term.operator.forward(inverted)
    term.state[BlockArray.BASELINE] = inverse.from_beyond(unexplained)
