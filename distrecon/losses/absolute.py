"""The l1 loss, for frames with hot pixels, dust and other outliers."""

import functools
import math
from dataclasses import dataclass

from torch import Tensor

from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.term import BlockArray, ProximalMap
from distrecon.numerics import arrays

_SAMPLE = 2**14  # pixels
_OUTLIER = 4.0  # times the size that nine tenths of the pixels stay below
_MODEL_ERROR = 0.15  # of the frames' typical size


@dataclass(frozen=True)
class AbsoluteDeviations(LeastSquares):
    """The term g(x) = weight·δ·Σ |B·x − y| over the observed pixels. Margins are as for l2.

    δ is the misfit that a good volume is expected to leave. There its gradient equals that of
    l2, so the same prior weights and steps suit both.
    """

    delta: float | None = None
    """The scale δ of the loss. By default it comes from the noise and the block's own frames."""
    iterations: int = 2
    """The number of ADMM iterations in a proximal step. Few are needed, as they are
    warm-started."""

    @property
    def typical_frames(self) -> Tensor:
        return self.frames.clamp(-self._limit, self._limit)

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        residual = self._residual(x)
        self._visible(residual).sign_().mul_(self._delta)
        self._add_weighted(residual, total)

    def add_smoothed_gradient(self, x: Tensor, total: Tensor) -> None:
        """Step the loss's dual variable, and add the gradient of its augmented Lagrangian."""
        residual = self._residual(x)
        seen, before = self._visible(residual), self.state.get(BlockArray.MULTIPLIER)
        multiplier = self._clipped(seen if before is None else seen + before)
        self.state[BlockArray.MULTIPLIER] = multiplier
        seen.copy_(2 * multiplier if before is None else 2 * multiplier - before)
        self._add_weighted(residual, total)

    def proximal_map(self, estimate: Tensor) -> ProximalMap:
        return _AdmmMap(self, estimate)

    def _conjugate_prox(self, dual: Tensor, step: float) -> Tensor:
        seen = self._clipped(self._visible(dual))
        self._visible(super()._conjugate_prox(dual, step)).copy_(seen)
        return dual

    def _loss(self, residual: Tensor) -> Tensor:
        seen = self._visible(residual)
        deviations = self.reduce.device_sum(seen.abs().sum())
        seen.zero_()
        return self._delta * deviations + super()._loss(residual)

    def _clipped(self, values: Tensor) -> Tensor:
        return values.clamp(-self._delta, self._delta)

    @functools.cached_property
    def _delta(self) -> Tensor:
        if self.delta is not None:
            return self.frames.new_full((), self.delta)
        typical = self._sizes.clamp(max=self._limit).square().mean().sqrt()
        return self._expected_misfit(_MODEL_ERROR * typical)

    @functools.cached_property
    def _limit(self) -> Tensor:
        limit = _OUTLIER * self._sizes.quantile(0.9)
        return limit.masked_fill_(limit == 0, math.inf)

    @functools.cached_property
    def _sizes(self) -> Tensor:
        """The absolute values |y| of a sample of the pixels."""
        return self.reduce.sample(self.frames, _SAMPLE).abs().nan_to_num_()


@dataclass(frozen=True)
class _AdmmMap(ProximalMap):
    """The l1 term's proximal map, by ADMM on the split r = B·z.

    Each of its steps is the map of l2 for other frames: Boyd et al., "Distributed Optimization and
    Statistical Learning via the Alternating Direction Method of Multipliers", 6.1.
    """

    term: AbsoluteDeviations
    estimate: Tensor

    def add_shifted_step(self, v: Tensor, gamma: float, total: Tensor, r: Tensor | None) -> Tensor:
        term = self.term
        # split = B·z − y + multiplier holds all of ADMM's state.
        if (split := term.state.get(BlockArray.SPLIT)) is None:
            split = term._visible(term._residual(self.estimate))
        filled = term._target(self.estimate)
        for remaining in reversed(range(term.iterations)):
            multiplier = term._clipped(split)
            target = arrays.copy(filled, arrays.empty(filled.shape, filled.device))
            term._visible(target).add_(split).sub_(multiplier, alpha=2)
            squares = term._map_toward(target if r is None else arrays.add(target, r))
            fit = squares.fit(v, gamma, None if remaining else total)
            split = term._zero_bad_pixels(multiplier.add_(term._visible(fit)).sub_(term.frames))
        term.state[BlockArray.SPLIT] = split
        return fit.sub_(target)
