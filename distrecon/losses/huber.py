"""The l1 loss in Huber's smoothed form, which the inexact steps of conjugate gradients need."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.weighted import WeightedSquares

_MODEL_ERROR = 0.005  # of the block's largest attenuation
_ROUNDED_BELOW = 0.5  # of δ


@dataclass(frozen=True)
class RoundedDeviations(WeightedSquares):
    """The term g(x) = weight·δ·Σ |B·x − y|, with a parabola where the misfit is below δ/2.

    δ is the misfit that a good volume is expected to leave. The counts are not used, because those
    of an outlier say nothing of its reliability. The proximal map is that of the tightest quadratic
    majoriser at the estimate, as in iteratively reweighted least squares.
    """

    @functools.cached_property
    def typical_frames(self) -> Tensor:
        """The frames, with each pixel clamped between its two neighbours in the row."""
        frames = self.frames.clone()
        left, right = self.frames[..., :-2], self.frames[..., 2:]
        frames[..., 1:-1].clamp_(torch.fmin(left, right), torch.fmax(left, right))
        return frames

    def _loss(self, predicted: Tensor) -> Tensor:
        sizes = (predicted - self.frames).abs_()
        inner = sizes.clamp(max=_ROUNDED_BELOW * self._delta)
        return self.reduce.device_sum((inner * (sizes - inner / 2)).nansum()) / _ROUNDED_BELOW

    def _derivative(self, predicted: Tensor) -> Tensor:
        return super()._derivative(predicted).clamp_(-self._delta, self._delta)

    def _next_dual(self, dual: Tensor, predicted: Tensor, step: float) -> Tensor:
        return super()._next_dual(dual, predicted, step).clamp_(-self._delta, self._delta)

    def _quadratic_model(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        sizes = self._predict(estimate).sub_(self._values).abs_()
        return self._values, self._weights / sizes.div_(_ROUNDED_BELOW * self._delta).clamp_(min=1)

    @functools.cached_property
    def _weights(self) -> Tensor:
        return self.frames.isfinite() / _ROUNDED_BELOW

    @functools.cached_property
    def _delta(self) -> Tensor:
        largest = self.reduce.device_max(self.typical_frames.nan_to_num().abs_().max())
        return self._expected_misfit(_MODEL_ERROR * largest)
