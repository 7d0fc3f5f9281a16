"""The proximal map of ½‖B·z − frames‖², for an operator with no closed form for it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.cpu.krylov import conjugate_gradients
from distrecon.losses.memory import Kept, Memory
from distrecon.physics.protocols import Operator

REDUCTION = 0.01
_MOST_STEPS = 200


@dataclass(frozen=True)
class InnerIterations:
    """A `Proximal` by conjugate gradients on (I + γBBᵀ)·d = frames − B·v, with z = v + γBᵀd.

    Each call starts from the block's last d, and cuts that one's residual ρ by `REDUCTION`. The
    error of z is then at most √γ·‖ρ‖/2, and it vanishes as the solver converges.
    """

    operator: Operator
    memory: Memory

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        self.fit(v, frames, gamma, total)

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        def gram(d: Tensor) -> Tensor:
            self.operator.add_adjoint(d, back := torch.zeros_like(v))
            return self.operator.forward(back)

        residual = frames - self.operator.forward(v)
        if (start := self.memory.get(Kept.SOLUTION)) is not None:
            residual -= start + gamma * gram(start)
        d = conjugate_gradients(gram, gamma, residual, REDUCTION, _MOST_STEPS)
        self.memory[Kept.SOLUTION] = d = d if start is None else d + start
        if total is not None:
            self.operator.add_adjoint(gamma * d, total)
        return frames - d
