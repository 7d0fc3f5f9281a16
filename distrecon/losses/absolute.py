"""The l1 loss, for frames with hot pixels, dust and other outliers."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.term import BlockArray
from distrecon.numerics import arrays

_SAMPLE = 2**14  # pixels
_OUTLIER = 4.0  # times the size that nine tenths of the pixels stay below
_MODEL_ERROR = 0.15  # of the frames' typical size


@dataclass(frozen=True)
class AbsoluteDeviations(LeastSquares):
    """The `Term` g(x) = weight·δ·Σ |B·x − y| over the observed pixels. Margins are as for l2.

    δ is the misfit that a good volume is expected to leave. There this loss pulls as hard as l2
    does, so the same prior weights and steps suit both.

    Its proximal map is ADMM on the split r = B·z, each of whose steps is l2's map for other frames:
    Boyd et al., "Distributed Optimization and Statistical Learning via the Alternating Direction
    Method of Multipliers", 6.1. A few steps are enough, because each call goes on from the last.
    """

    delta: float | None = None
    """By default from the noise and the block's own frames."""
    iterations: int = 2

    @property
    def typical_frames(self) -> Tensor:
        return self.frames.clamp(-self._limit, self._limit)

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        residual = self._residual(x)
        seen, before = self._seen(residual), self.memory.get(BlockArray.MULTIPLIER)
        multiplier = self._clipped(seen if before is None else seen + before)
        self.memory[BlockArray.MULTIPLIER] = multiplier
        seen.copy_(2 * multiplier if before is None else 2 * multiplier - before)
        self._add_weighted(residual, total)

    def add_subgradient(self, x: Tensor, total: Tensor) -> None:
        residual = self._residual(x)
        self._seen(residual).sign_().mul_(self._delta)
        self._add_weighted(residual, total)

    def add_prox_step(self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor) -> None:
        self._fit(v, gamma, estimate, total, None)

    def add_reduced_prox_step(
        self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor
    ) -> None:
        self._add_shifted_step(v, gamma, estimate, total)

    def _fit(
        self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor, shift: Tensor | None
    ) -> Tensor:
        # split = B·z − y + multiplier holds all of ADMM's state.
        if (split := self.memory.get(BlockArray.SPLIT)) is None:
            split = self._seen(self._residual(estimate))
        filled = self._target(estimate)
        for remaining in reversed(range(self.iterations)):
            multiplier = self._clipped(split)
            target = arrays.copy(filled, arrays.empty(filled.shape, filled.device))
            self._seen(target).add_(split).sub_(multiplier, alpha=2)
            shifted = target if shift is None else arrays.add(target, shift)
            fit = self._proximal.fit(v, shifted, gamma * self.weight, None if remaining else total)
            split = self._observed(multiplier.add_(self._seen(fit)).sub_(self.frames))
        self.memory[BlockArray.SPLIT] = split
        return fit.sub_(target)

    def _conjugate_prox(self, dual: Tensor, step: float) -> Tensor:
        seen = self._clipped(self._seen(dual))
        self._seen(super()._conjugate_prox(dual, step)).copy_(seen)
        return dual

    def _loss(self, residual: Tensor) -> float:
        seen = self._seen(residual)
        deviations = float(seen.abs().sum())
        seen.zero_()
        return self._delta * deviations + super()._loss(residual)

    def _clipped(self, values: Tensor) -> Tensor:
        return values.clamp(-self._delta, self._delta)

    @functools.cached_property
    def _delta(self) -> float:
        if self.delta is not None:
            return self.delta
        typical = float(self._sizes.clamp(max=self._limit).square().mean().sqrt())
        return math.hypot(self.noise, _MODEL_ERROR * typical)

    @functools.cached_property
    def _limit(self) -> float:
        return _OUTLIER * float(self._sizes.quantile(0.9)) or math.inf

    @functools.cached_property
    def _sizes(self) -> Tensor:
        """|y| at a sample of the pixels."""
        pixels = self.frames.flatten()
        if len(pixels) > _SAMPLE:
            places = torch.randint(
                len(pixels), [_SAMPLE], generator=torch.Generator().manual_seed(0)
            )
            pixels = pixels[places.to(pixels.device)]
        return pixels.abs().nan_to_num_()
