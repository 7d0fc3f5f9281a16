"""The l2 and l1 losses, for an operator that is not linear."""

import functools
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from distrecon.losses.term import BlockArray, Memory
from distrecon.numerics import arrays
from distrecon.operators.protocols import Nonlinear

_LEAST_SHARE = 0.1  # of a dual step; with none, a stale gradient could stay for ever
_MODEL_ERROR = 0.15  # of the frames' typical size


@dataclass(frozen=True)
class NonlinearSquares:
    """The `Term` g(x) = (weight/2)·‖ρ(x)‖², for the operator's residual ρ with the Jacobian J.

    Its proximal map is z = v − γ·w, where w = weight·Jᵀr and r = ρ(z). The block keeps r and w,
    and each call takes one preconditioned Gauss-Newton step on r, for the price of one gradient.
    The error vanishes as the solver converges.
    """

    operator: Nonlinear
    frames: Tensor
    """NaN marks a pixel that was not observed."""
    weight: float
    memory: Memory = field(default_factory=dict[BlockArray, Tensor])
    noise: float = 0.0

    def assess(self, x: Tensor) -> tuple[float, Tensor]:
        residual, misfit, _ = self.operator.compare(x, self.frames)
        slope = self._slope(residual)
        return self.weight * float((slope * residual.sub_(slope, alpha=0.5)).nansum()), misfit

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        residual, _, add_adjoint = self.operator.compare(x, self.frames)
        add_adjoint(self._slope(residual).mul_(self.weight), total)

    def add_subgradient(self, x: Tensor, total: Tensor) -> None:
        self.add_gradient(x, total)

    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        # Valkonen, "A primal-dual hybrid gradient method for nonlinear operators".
        residual, _, add_adjoint = self.operator.compare(x, self.frames)
        dual = residual.mul_(step).add_(self._kept(BlockArray.DUAL, residual)).div_(1 + step)
        self.memory[BlockArray.DUAL] = dual = self._slope(dual)
        add_adjoint(self.weight * dual, total)

    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        """Add Gauss and Newton's weight·JᵀJ·direction, with J·direction from a difference."""
        if not (size := arrays.norm(direction) / math.sqrt(direction.numel())):
            return
        length = self.operator.small_change / size
        (x,) = at
        ahead = self.operator.compare(arrays.add(x, direction, alpha=length), self.frames).residual
        residual, _, add_adjoint = self.operator.compare(x, self.frames)
        add_adjoint(ahead.sub_(residual).nan_to_num_().mul_(self.weight / length), total)

    def add_prox_step(self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor) -> None:
        last = self._kept(BlockArray.GRADIENT, v)
        self.add_reduced_prox_step(arrays.add(v, last, alpha=-gamma), gamma, estimate, total)
        total.sub_(last, alpha=gamma)

    def add_reduced_prox_step(
        self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor
    ) -> None:
        residual, _, add_adjoint = self.operator.compare(v, self.frames)
        dual, last = self._kept(BlockArray.RESIDUAL, residual), self._kept(BlockArray.GRADIENT, v)
        gap = self._slope(residual).sub_(dual)
        move = self.operator.precondition(gap, gamma * self.weight).mul_(self.frames.isfinite())
        # J has changed since w was kept, so w is found anew and not only added to.
        add_adjoint((dual + move).mul_(self.weight), change := arrays.scale(last, -1))
        cost = arrays.dot(move, move) + gamma / self.weight * arrays.dot(change, change)
        share = min(max(arrays.dot(gap, move) / (cost or 1), _LEAST_SHARE), 1)
        total.sub_(change, alpha=gamma * share)
        self.memory[BlockArray.RESIDUAL] = move.mul_(share).add_(dual)
        self.memory[BlockArray.GRADIENT] = change.mul_(share).add_(last)

    def _slope(self, residual: Tensor) -> Tensor:
        """Return the loss's derivative in each pixel, as a new tensor."""
        return residual.masked_fill(self.frames.isnan(), 0)

    def _kept(self, what: BlockArray, like: Tensor) -> Tensor:
        kept = self.memory.get(what)
        return like.new_zeros(()).expand(like.shape) if kept is None else kept


class NonlinearDeviations(NonlinearSquares):
    """The same with weight·δ·Σ|ρ| beyond δ, the misfit that a good volume is expected to leave."""

    def _slope(self, residual: Tensor) -> Tensor:
        return super()._slope(residual).clamp_(-self._delta, self._delta)

    @functools.cached_property
    def _delta(self) -> float:
        spread = self.frames - self.frames.flatten(1).nanmedian(1).values[:, None, None]
        typical = float(torch.nan_to_num(spread.abs_().nanmean()))
        return math.hypot(self.noise, _MODEL_ERROR * typical) or 1.0
