"""The Poisson loss, for frames of few counts."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.weighted import LEAST_ATTENUATION, WeightedSquares
from distrecon.numerics import devices

_FLOOR = 0.05  # of the level
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Poisson(WeightedSquares):
    """The term g(x) = weight·k·Σ (m − n + n·log(n/m)), for the counts n and their mean m.

    With a beam, m = beam·exp(−B·x) + dark and k = 1/level. Without one, m = B·x + dark and
    k = level. Either way its curvature is that of l2 at the level, so the same weights suit both.

    A solver's steps may pass where m makes no sense: below zero, or far above the beam. There the
    loss goes on as a parabola. The proximal map is that of the parabola at the estimate, with
    Fisher's information as its curvature, which has the same fixed points.
    """

    def _loss(self, predicted: Tensor) -> Tensor:
        inside = predicted.clamp(min=self._least)
        derivative, curvature = self._derivatives(inside)
        mean, counts, beyond = self._mean(inside).double(), self._counts, predicted - inside
        deviance = mean - counts + torch.xlogy(counts, counts / mean)
        scale = self._level if self.exposure.beam is None else 1 / self._level
        extension = beyond * (derivative + curvature * beyond / 2)
        return self.reduce.device_sum((scale * deviance + extension).nansum())

    def _derivative(self, predicted: Tensor) -> Tensor:
        return self._derivatives(predicted)[0]

    def _next_dual(self, dual: Tensor, predicted: Tensor, step: float) -> Tensor:
        # By Moreau's identity, it is f′ at the t for which f′(t) + S·(t − v) = 0.
        steps = step * self._weights
        v = predicted.addcdiv_(dual, steps)
        is_linear = self.exposure.beam is None
        t = self._prox_linear(v, steps) if is_linear else self._prox_with_beam(v, step)
        return v.sub_(t).mul_(steps).nan_to_num_(0, 0, 0)

    def _prox_linear(self, v: Tensor, steps: Tensor) -> Tensor:
        """Return the t of `_next_dual` without a beam, as the root of a quadratic equation."""
        half = (v + self._dark - self._level / steps) / 2
        product = self._level * self._counts / steps
        far = (half.square() + product).sqrt_().add_(half.abs())
        t = torch.where(half > 0, far, product / far) - self._dark
        derivative, curvature = self._derivatives(self._least.expand_as(v))
        beyond = self._least - (derivative + steps * (self._least - v)) / (curvature + steps)
        return t.where(t > self._least, beyond)

    def _prox_with_beam(self, v: Tensor, step: float) -> Tensor:
        """Return the t of `_next_dual` by Newton's method, started at the weighted l2 solution."""
        t, steps = (self._values + step * v) / (1 + step), step * self._weights
        for _ in range(_NEWTON_STEPS):
            derivative, curvature = self._derivatives(t)
            t -= derivative.addcmul_(steps, t - v).div_(curvature.add_(steps))
        return t

    def _quadratic_model(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        predicted = self._predict(estimate)
        derivative, curvature = self._derivatives(predicted)
        curvature = torch.maximum(curvature, self._weights)  # so that no step overshoots
        return predicted.sub_(derivative.div_(curvature).nan_to_num_()), curvature

    def _derivatives(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss's derivative and its expected curvature, which are zero at bad pixels."""
        inside = predicted.clamp(min=self._least)
        mean = self._mean(inside)
        if self.exposure.beam is None:
            gain = self._level / mean
            derivative, curvature = gain * (mean - self._counts), gain
        else:
            transmitted = self._transmitted(inside)
            gain = transmitted / (self._level * mean)
            derivative, curvature = gain * (self._counts - mean), gain * transmitted
        derivative.addcmul_(curvature, predicted - inside)
        bad = derivative.isnan()
        return derivative.masked_fill_(bad, 0), curvature.masked_fill_(bad, 0)

    def _mean(self, values: Tensor) -> Tensor:
        signal = values if self.exposure.beam is None else self._transmitted(values)
        return (signal + self._dark).clamp_(min=1e-30)

    def _transmitted(self, attenuation: Tensor) -> Tensor:
        return attenuation.neg().exp_().mul_(self._beam)

    @functools.cached_property
    def _weights(self) -> Tensor:
        """The loss's curvature in each pixel, where the mean equals the counts."""
        return self._derivatives(self.frames)[1]

    @functools.cached_property
    def _least(self) -> Tensor:
        """The prediction below which the loss is a parabola."""
        if self.exposure.beam is None:
            return _FLOOR * self._level - self._dark
        return torch.full_like(self._dark, LEAST_ATTENUATION)

    @functools.cached_property
    def _counts(self) -> Tensor:
        return self._mean(self.frames)

    @functools.cached_property
    def _dark(self) -> Tensor:
        return devices.resident(self.exposure.dark, self.frames.device).clamp(min=0)

    @functools.cached_property
    def _level(self) -> Tensor | float:
        return self.exposure.level or self.reduce.device_mean(self._values).clamp(min=1e-20).float()
