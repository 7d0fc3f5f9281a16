"""The l2 and l1 losses, for an operator that is not linear."""

import functools
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from distrecon.losses.term import BlockArray, ProximalMap, Term
from distrecon.numerics import arrays
from distrecon.numerics.reductions import ratio
from distrecon.operators.protocols import NonlinearOperator
from distrecon.operators.user.nonlinear import UserBlock

_LEAST_SHARE = 0.1  # of a dual step; with none, a stale gradient could stay for ever
_LEAST_WEIGHT = 1e-12
_MODEL_ERROR = 0.15  # of the frames' typical size


@dataclass(frozen=True)
class NonlinearSquares(Term[NonlinearOperator]):
    """The term g(x) = (weight/2)·‖ρ(x)‖², for the operator's residual ρ with the Jacobian J."""

    has_jacobian: bool = False
    """Whether the operator is a `UserBlock`, which can multiply by J at any volume."""

    def assess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        residual, misfit, _ = self.operator.compare(x, self.frames)
        derivative = self._derivative(residual)
        losses = derivative * residual.sub_(derivative, alpha=0.5)
        return self.weight * self.reduce.device_sum(losses.nansum()), misfit

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        residual, _, add_adjoint = self.operator.compare(x, self.frames)
        add_adjoint(self._derivative(residual).mul_(self.weight), total)

    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        # Valkonen, "A primal-dual hybrid gradient method for nonlinear operators".
        residual, _, add_adjoint = self.operator.compare(x, self.frames)
        dual = residual.mul_(step).add_(self._kept(BlockArray.DUAL, residual)).div_(1 + step)
        self.state[BlockArray.DUAL] = dual = self._derivative(dual)
        add_adjoint(self.weight * dual, total)

    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        """Add the Gauss-Newton product weight·JᵀJ·direction, by a finite difference for J."""
        size = (
            self.reduce.device_dot(direction, direction) / self.reduce.sum(direction.numel())
        ).sqrt_()
        length = ratio(size.new_full((), self.operator.small_change), size).to(direction)
        (x,) = at
        moved = torch.addcmul(x, direction, length, out=arrays.empty(x.shape, x.device))
        ahead = self.operator.compare(moved, self.frames).residual
        residual, _, add_adjoint = self.operator.compare(x, self.frames)
        add_adjoint(ahead.sub_(residual).nan_to_num_().mul_(self.weight / length), total)

    def proximal_map(self, estimate: Tensor) -> ProximalMap:
        return _LinearisedMap(self, estimate) if self.has_jacobian else _GaussNewtonMap(self)

    def _derivative(self, residual: Tensor) -> Tensor:
        """Return the loss's derivative in each pixel, as a new tensor."""
        return residual.masked_fill(self.frames.isnan(), 0)

    def _kept(self, what: BlockArray, like: Tensor) -> Tensor:
        kept = self.state.get(what)
        return like.new_zeros(()).expand(like.shape) if kept is None else kept


class NonlinearDeviations(NonlinearSquares):
    """The term weight·δ·Σ|ρ|, rounded below δ, the misfit that a good volume should leave."""

    def _derivative(self, residual: Tensor) -> Tensor:
        return super()._derivative(residual).clamp_(-self._delta, self._delta)

    @functools.cached_property
    def _delta(self) -> Tensor:
        spread = self.frames - self.reduce.frame_medians(self.frames)[:, None, None]
        return self._expected_misfit(_MODEL_ERROR * self.reduce.device_mean(spread.abs_()))


@dataclass(frozen=True)
class _GaussNewtonMap(ProximalMap):
    """The proximal map z = v − γ·w of a non-linear term, where w = weight·Jᵀr and r = ρ(z).

    The block keeps r and w, and each call takes one preconditioned Gauss-Newton step on r, for the
    price of one gradient. The error vanishes as the solver converges.
    """

    term: NonlinearSquares

    def add_step(self, v: Tensor, gamma: float, total: Tensor) -> None:
        # The step needs r and w as its warm start, so their shift is taken out of v beforehand.
        state, last = self.term.state, self.term._kept(BlockArray.GRADIENT, v)
        v, r = arrays.add(v, last, alpha=-gamma), state.get(BlockArray.RESIDUAL)
        state[BlockArray.RESIDUAL] = self.add_shifted_step(v, gamma, total, r)
        total.sub_(last, alpha=gamma)

    def add_shifted_step(self, v: Tensor, gamma: float, total: Tensor, r: Tensor | None) -> Tensor:
        term, dot, last = (
            self.term,
            self.term.reduce.device_dot,
            self.term._kept(BlockArray.GRADIENT, v),
        )
        residual, _, add_adjoint = term.operator.compare(v, term.frames)
        r = residual.new_zeros(()) if r is None else r
        gap = term._derivative(residual).sub_(r)
        move = term.operator.precondition(gap, gamma * term.weight).mul_(term.frames.isfinite())
        # J has changed since w was kept, so w is found anew and not only added to.
        add_adjoint((r + move).mul_(term.weight), change := arrays.scale(last, -1))
        cost = dot(move, move) + gamma / term.weight * dot(change, change)
        share = ratio(dot(gap, move), cost).clamp_(_LEAST_SHARE, 1).to(v)
        total.sub_(change.mul_(share), alpha=gamma)
        term.state[BlockArray.GRADIENT] = change.add_(last)
        return move.mul_(share).add_(r)


@dataclass(frozen=True)
class _LinearisedMap(ProximalMap):
    """The proximal map of a non-linear term with ρ(z) replaced by ρ(x) + J·(z − x) at the estimate.

    This is a Levenberg-Marquardt step. It costs inner iterations, and stays stable where J changes
    much from one step to the next. The block keeps r and w, as in `_GaussNewtonMap`.
    """

    term: NonlinearSquares
    estimate: Tensor

    def add_shifted_step(self, v: Tensor, gamma: float, total: Tensor, r: Tensor | None) -> Tensor:
        term, operator = self.term, cast(UserBlock, self.term.operator)
        residual, _, add_adjoint = operator.compare(self.estimate, term.frames)
        # The step z − v if r stayed as it is, with the present J in place of the one that gave w.
        step, gradient = torch.zeros_like(v), torch.zeros_like(v)
        if r is None:
            r = torch.zeros_like(residual)
        else:
            add_adjoint(term.weight * r, gradient)
            step.add_(term._kept(BlockArray.GRADIENT, v) - gradient, alpha=gamma)
        # The l1 loss is replaced by the weighted squares that touch it at the estimate.
        weights = term._derivative(residual).div_(residual).nan_to_num_(1).clamp_(min=_LEAST_WEIGHT)
        residual += operator.jacobian_product(v + step - self.estimate)
        gap = residual.sub_(r / weights).masked_fill_(term.frames.isnan(), 0)
        move = operator.precondition(gap, gamma * term.weight, weights)
        add_adjoint(term.weight * move, change := torch.zeros_like(v))
        total += step.sub_(change, alpha=gamma)
        term.state[BlockArray.GRADIENT] = gradient.add_(change)
        return move.add_(r)
