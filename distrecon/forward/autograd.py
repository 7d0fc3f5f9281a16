"""The kernels as steps of torch's autograd, with the models' own adjoints as the backward pass."""

from typing import Any

from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from distrecon.forward.kernels import Kernels, NonlinearKernels


class Linear(Function):
    """A linear map or its transpose. It stores nothing, and has derivatives of any order."""

    @staticmethod
    def forward(values: Tensor, kernels: Kernels, is_transposed: bool) -> Tensor:
        return (kernels.adjoint if is_transposed else kernels.forward)(values.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.kernels, ctx.is_transposed = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return apply(Linear, gradients[0], ctx.kernels, not ctx.is_transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return apply(Linear, tangents[0], ctx.kernels, ctx.is_transposed)


class Nonlinear(Function):
    """A model that is not linear. It stores only the volume, and has only a first derivative."""

    @staticmethod
    def forward(ctx: Any, volume: Tensor, kernels: NonlinearKernels) -> Tensor:
        ctx.kernels = kernels
        ctx.save_for_backward(volume)
        return kernels.forward(volume.detach())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.kernels.gradient(ctx.saved_tensors[0].detach(), gradients[0].detach()), None


def apply(function: Any, values: Tensor, *others: object) -> Tensor:
    """Call one of the functions above. torch gives their `apply` no types."""
    result: Tensor = function.apply(values, *others)
    return result
