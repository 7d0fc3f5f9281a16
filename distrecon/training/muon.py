"""Torch's Muon for the kernels of convolutions, since that takes only matrices.

Jordan et al., "Muon: An optimizer for hidden layers in neural networks".
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor


class KernelMuon(torch.optim.Muon):
    """Treats each kernel, which must be in the layout `channels_last`, as (first axis, the rest).

    Training checkpoints hold each kernel's `momentum` in the kernel's own shape.
    """

    def __init__(self, kernels: Sequence[Tensor], lr: float, weight_decay: float) -> None:
        self._kernels = kernels
        super().__init__([_as_matrix(kernel.detach()) for kernel in kernels], lr, weight_decay)
        for matrix, kernel in zip(self.param_groups[0]["params"], kernels, strict=True):
            self.state[matrix]["momentum"] = torch.zeros_like(kernel)

    def step(self, closure: Any = None) -> Any:
        for matrix, kernel in zip(self.param_groups[0]["params"], self._kernels, strict=True):
            state = self.state[matrix]
            state["momentum"] = state["momentum"].contiguous(memory_format=torch.channels_last)
            state["momentum_buffer"] = _as_matrix(state["momentum"])
            matrix.grad = _as_matrix(cast(Tensor, kernel.grad))
        super().step(closure)
        for state in self.state.values():
            del state["momentum_buffer"]


def _as_matrix(kernel: Tensor) -> Tensor:
    """Return a view, so that what the optimiser writes reaches the kernel."""
    return kernel.permute(0, 2, 3, 1).view(len(kernel), -1)
