"""The proximal map of weighted least squares, for an operator with no closed form for it."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.term import BlockArray, ProximalMap, Term
from distrecon.numerics import arrays, krylov
from distrecon.operators.protocols import Operator

REDUCTION = 0.01
_MOST_STEPS = 200


@dataclass(frozen=True)
class ConjugateGradientMap(ProximalMap):
    """The proximal map of g(z) = (weight/2)·Σ w·(B·z − target)², by conjugate gradients.

    With √w folded into B and the target, and the term's weight into γ, it solves
    (I + γBBᵀ)·d = target − B·v, and then z = v + γBᵀd. Each call starts from the block's last d,
    and cuts that one's residual ρ by `REDUCTION`. The error of z is then at most √γ·‖ρ‖/2, and it
    vanishes as the solver converges. With an operator's own preconditioner, one step a call gets
    a solver there sooner.
    """

    term: Term[Operator]
    target: Tensor
    pixel_weights: Tensor | None = None
    """The weight w of each pixel. None stands for 1 everywhere."""

    def add_step(self, v: Tensor, gamma: float, total: Tensor) -> None:
        self._solve(v, gamma * self.term.weight, total)

    def add_shifted_step(self, v: Tensor, gamma: float, total: Tensor, r: Tensor | None) -> Tensor:
        # d = −r is the warm start, and z = v goes with it, which saves a back-projection.
        residual = self._whitened(self.target - self.term.operator.forward(v))
        if r is not None:
            residual += self._unwhitened(r)
        change = self._whitened(self._improve(residual, gamma * self.term.weight, v.shape, total))
        return change.neg_() if r is None else change.neg_().add_(r)

    def fit(self, v: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        """Return B·z for z = prox_{γg}(v) and w = 1, and add z − v to `total` if there is one."""
        return self.target - self._solve(v, gamma * self.term.weight, total)

    def _solve(self, v: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        """Return the solution d of the linear system, and add z − v to `total` if there is one."""
        operator, state = self.term.operator, self.term.state
        if (last := state.get(BlockArray.SOLUTION)) is not None:
            operator.add_adjoint(gamma * last, step := arrays.zeros(v.shape, v.device))
            if total is not None:
                total += step
            v = step.add_(v)
        residual = self._whitened(self.target - operator.forward(v))
        start = 0 if last is None else self._unwhitened(last)
        d = self._improve(residual.sub_(start), gamma, v.shape, total).add_(start)
        state[BlockArray.SOLUTION] = self._whitened(d.clone())
        return d

    def _improve(
        self, residual: Tensor, gamma: float, shape: torch.Size, total: Tensor | None
    ) -> Tensor:
        """Return the change in d for this residual, and add the change in z to `total`."""
        operator, reduce = self.term.operator, self.term.reduce

        def multiply(d: Tensor) -> krylov.Product:
            back = arrays.zeros(shape, d.device)
            operator.add_adjoint(self._whitened(d.clone()), back)
            return krylov.Product(
                reduce.device_dot(d, d) + gamma * operator.copies * reduce.device_dot(back, back),
                lambda: self._whitened(operator.forward(back)).mul_(gamma).add_(d),
                lambda length: None if total is None else total.addcmul_(back, length, value=gamma),
            )

        steps = 1 if operator.preconditioner else _MOST_STEPS
        precondition = functools.partial(self._preconditioned, gamma)
        return krylov.conjugate_gradients(
            multiply, residual, REDUCTION, steps, reduce, precondition
        )

    def _preconditioned(self, gamma: float, residual: Tensor) -> Tensor:
        if (preconditioner := self.term.operator.preconditioner) is None:
            return residual
        if (w := self.pixel_weights) is None:
            return preconditioner.precondition(residual, gamma)
        # Scaled on both sides, so that it is right on the diagonal whatever a pixel's weight.
        gain = gamma * preconditioner.usual_gain
        scale = (w * gain).add_(1).div_(1 + gain).rsqrt_().masked_fill_(w == 0, 0)
        return preconditioner.precondition(residual * scale, gamma).mul_(scale)

    def _whitened(self, frames: Tensor) -> Tensor:
        """Multiply by √w, in place."""
        return frames if self._roots is None else frames.mul_(self._roots)

    def _unwhitened(self, kept: Tensor) -> Tensor:
        """Divide by √w. What is kept carries the whole of w, because w may change between calls."""
        return kept if self._roots is None else (kept / self._roots).nan_to_num_(0, 0, 0)

    @functools.cached_property
    def _roots(self) -> Tensor | None:
        return None if self.pixel_weights is None else self.pixel_weights.sqrt()
