"""The proximal map of ½‖B·z − frames‖², for an operator with no closed form for it."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.term import BlockArray, Memory
from distrecon.numerics import arrays
from distrecon.operators.protocols import Operator, Preconditioned

REDUCTION = 0.01
_MOST_STEPS = 200


@dataclass(frozen=True)
class InnerIterations:
    """A `Proximal` by conjugate gradients on (I + γBBᵀ)·d = frames − B·v, with z = v + γBᵀd.

    Each call starts from the block's last d, and cuts that one's residual ρ by `REDUCTION`. The
    error of z is then at most √γ·‖ρ‖/2, and it vanishes as the solver converges. With an operator's
    own preconditioner, one step a call gets a solver there sooner.

    With weights w, B and the frames stand for √w·B and √w·frames.
    """

    operator: Operator
    memory: Memory
    weights: Tensor | None = None

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        self._solve(v, frames, gamma, total)

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        assert self.weights is None
        return frames - self._solve(v, frames, gamma, total)

    def add_reduced_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        """Add prox(v + γBᵀr) − v, and keep the r for which Bᵀr is the gradient at that point.

        The last r is then the warm start, and z = v goes with it, which saves a back-projection.
        """
        residual = self._whitened(frames - self.operator.forward(v))
        last = self.memory.get(BlockArray.RESIDUAL)
        if last is not None:
            residual += self._unwhitened(last)
        change = self._whitened(self._improve(residual, gamma, total.shape, total)).neg_()
        self.memory[BlockArray.RESIDUAL] = change if last is None else change.add_(last)

    def _solve(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        """Return d."""
        if (last := self.memory.get(BlockArray.SOLUTION)) is not None:
            self.operator.add_adjoint(gamma * last, step := arrays.zeros(v.shape, v.device))
            if total is not None:
                total += step
            v = step.add_(v)
        residual = self._whitened(frames - self.operator.forward(v))
        start = 0 if last is None else self._unwhitened(last)
        d = self._improve(residual.sub_(start), gamma, v.shape, total).add_(start)
        self.memory[BlockArray.SOLUTION] = self._whitened(d.clone())
        return d

    def _improve(
        self, residual: Tensor, gamma: float, shape: torch.Size, total: Tensor | None
    ) -> Tensor:
        """Return the change in d for this residual, which is used up, and add the change in z."""
        helped = isinstance(self.operator, Preconditioned)
        change, direction = torch.zeros_like(residual), torch.zeros_like(residual)
        enough, before = REDUCTION * arrays.norm(residual), 1.0
        for remaining in reversed(range(1 if helped else _MOST_STEPS)):
            if not arrays.norm(residual) > enough:
                break
            downhill = self._preconditioned(residual, gamma)
            slope = arrays.dot(downhill, residual)
            direction.mul_(slope / before).add_(downhill)
            back = arrays.zeros(shape, residual.device)
            self.operator.add_adjoint(self._whitened(direction.clone()), back)
            length = slope / (arrays.norm(direction) ** 2 + gamma * arrays.norm(back) ** 2 or 1)
            change.add_(direction, alpha=length)
            if total is not None:
                total.add_(back, alpha=gamma * length)
            if remaining:
                image = self._whitened(self.operator.forward(back)).mul_(gamma).add_(direction)
                residual.sub_(image, alpha=length)
            before = slope or 1
        return change

    def _preconditioned(self, residual: Tensor, gamma: float) -> Tensor:
        if not isinstance(self.operator, Preconditioned):
            return residual
        if self.weights is None:
            return self.operator.precondition(residual, gamma)
        # Scaled on both sides, so that it is right on the diagonal whatever a pixel's weight.
        gain = gamma * self.operator.usual_gain
        scale = (self.weights * gain).add_(1).div_(1 + gain).rsqrt_().mul_(self.weights.sign())
        return self.operator.precondition(residual * scale, gamma).mul_(scale)

    def _whitened(self, frames: Tensor) -> Tensor:
        """Multiply by √w, in place."""
        return frames if self.weights is None else frames.mul_(self._roots)

    def _unwhitened(self, kept: Tensor) -> Tensor:
        """Divide by √w. What is kept carries the whole of w, because w may change between calls."""
        return kept if self.weights is None else (kept / self._roots).nan_to_num_(0, 0, 0)

    @functools.cached_property
    def _roots(self) -> Tensor:
        assert self.weights is not None
        return self.weights.sqrt()
