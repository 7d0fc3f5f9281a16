"""An optimiser for a few thousand weights whose gradients are noisy in a few directions.

Agarwal et al., "Efficient Full-Matrix Adaptive Regularization". Most of a scan's gradient says that
the whole prior should have been stronger or weaker for it. Adam scales each weight alone, and so
lets that noise drown all else. Here the directions in which recent gradients vary most are shrunk.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_WINDOW, _MOMENTUM, _AVERAGING = 96, 0.9, 0.99
_TINY = 1e-12


class WhitenedAdam(torch.optim.Optimizer):
    """Adam, with its scaled gradients whitened over a window of steps."""

    def __init__(self, parameters: Iterable[Tensor], rate: float) -> None:
        super().__init__(parameters, {"lr": rate})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        parameters = group["params"]
        grad = torch.cat([each.grad.flatten() for each in parameters])
        state = self.state[parameters[0]]
        if not state:
            state.update(step=torch.zeros(()), recent=grad.new_zeros(_WINDOW, len(grad)))
            state.update(squares=torch.zeros_like(grad), momentum=torch.zeros_like(grad))
        count = int(state["step"].add_(1))
        state["recent"][(count - 1) % _WINDOW] = grad
        state["squares"].lerp_(grad.square(), max(1 - _AVERAGING, 1 / count))
        sizes = state["squares"].sqrt() + _TINY
        recent = state["recent"][:count] / sizes
        variances, axes = torch.linalg.eigh(recent @ recent.T)
        usual = variances.median().clamp(min=_TINY)
        variances = variances.clamp(min=usual)
        # The gradient is one of the window's rows, so its whitened form is a sum of those.
        shares = axes @ ((usual / variances).sqrt() * axes[(count - 1) % _WINDOW])
        gain = (len(grad) / usual).sqrt()
        move = state["momentum"].lerp_(gain * shares @ recent, 1 - _MOMENTUM)
        for each, part in zip(parameters, move.split([p.numel() for p in parameters]), strict=True):
            each.sub_(part.view_as(each), alpha=group["lr"])
