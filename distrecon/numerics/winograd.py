"""3×3 convolutions in a quarter of the products, for training and inference on CPUs.

Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks". Torch has no such path on CPUs.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from distrecon.numerics import arrays, threads
from distrecon.numerics import winograd_kernels as kernels
from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import LANES

_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_G_BOTH_AXES = torch.kron(_G, _G)


def convolve(x: Tensor, kernel: Tensor, bias: Tensor | None, padding: int) -> Tensor:
    """Return `conv2d(x, kernel, bias, padding=padding)`, by the fastest way that applies."""
    outputs, inputs = kernel.shape[:2]
    if not x.is_cpu or x.dtype != torch.float32 or kernel.shape[2:] != (3, 3) or inputs % LANES:
        return functional.conv2d(x, kernel, bias, padding=padding)
    bias = kernel.new_zeros(outputs) if bias is None else bias
    if spare := -outputs % LANES:
        kernel, bias = functional.pad(kernel, (0,) * 7 + (spare,)), functional.pad(bias, (0, spare))
    result: Tensor = _Convolution.apply(x, kernel, bias, padding)
    return result[:, :outputs] if spare else result


def accelerate(network: nn.Module) -> None:
    """Have a network's plain 3×3 layers use `convolve`. Their parameters stay the same objects."""
    for name, layer in network.named_children():
        if isinstance(layer, nn.Conv2d) and layer.kernel_size == (3, 3):
            setattr(network, name, _Layer(layer))
        else:
            accelerate(layer)
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


class _Layer(nn.Module):
    def __init__(self, plain: nn.Conv2d) -> None:
        super().__init__()
        self.weight, self.bias, self.padding = plain.weight, plain.bias, int(plain.padding[0])

    def forward(self, x: Tensor) -> Tensor:
        return convolve(x, self.weight, self.bias, self.padding)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, kernel: Tensor, bias: Tensor, padding: int) -> Tensor:
        context.save_for_backward(x, kernel)
        context.padding = padding
        return _convolve(x, kernel, bias, padding)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        x, kernel = context.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        adjoint = kernel.transpose(0, 1).flip(2, 3)
        return (
            _convolve(gradient, adjoint, kernel.new_zeros(len(adjoint)), 2 - context.padding),
            _kernel_gradient(x, gradient, context.padding),
            gradient.permute(0, 2, 3, 1).flatten(0, 2).sum(0),
            None,
        )


def _convolve(x: Tensor, kernel: Tensor, bias: Tensor, padding: int) -> Tensor:
    rows, columns = (side + 2 * padding - 2 for side in x.shape[2:])
    shape = (len(x), len(kernel), rows, columns)
    out = torch.empty(shape, memory_format=torch.channels_last)
    taps = kernel.detach().unflatten(0, (-1, LANES)).permute(3, 4, 0, 2, 1)
    points = (_G_BOTH_AXES @ taps.reshape(9, -1)).view(6, 6, *taps.shape[2:])
    arguments = _pixels(x), points.numpy(), bias.detach().contiguous().numpy(), padding
    threads.for_ranges(kernels.convolve, _groups(out), *arguments, _pixels(out))
    return out


def _kernel_gradient(x: Tensor, gradient: Tensor, padding: int) -> Tensor:
    groups, shares = _groups(gradient), torch.get_num_threads()
    totals = arrays.zeros((shares, 6, 6, gradient.shape[1] // LANES, x.shape[1], LANES))
    arguments = _pixels(x), _pixels(gradient), padding
    threads.for_each(
        lambda i: kernels.add_kernel_gradient(
            groups * i // shares, groups * (i + 1) // shares, *arguments, totals[i].numpy()
        ),
        range(shares),
    )
    taps = (_G_BOTH_AXES.T @ totals.sum(0).view(36, -1)).view(3, 3, *totals.shape[3:])
    return taps.permute(2, 4, 3, 0, 1).flatten(0, 1)


def _pixels(x: Tensor) -> Floats:
    return x.detach().permute(0, 2, 3, 1).contiguous().numpy()


def _groups(out: Tensor) -> int:
    tiles = len(out) * math.prod(math.ceil(side / kernels.TILE) for side in out.shape[2:])
    return math.ceil(tiles / kernels.GROUP)
