"""What all Triton kernels share. Only they import this module, because Triton is optional.

Every kernel is a gather: one thread computes each output, with no atomic sums, so runs repeat.
Sizes and program numbers have 64 bits, and so has every offset that follows from them.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

Floats: TypeAlias = tl.pointer_type(tl.float32)  # type: ignore[valid-type]
Size: TypeAlias = tl.int64
Real: TypeAlias = tl.float32
Block: TypeAlias = Any
"""A number or an array of numbers within a program."""


class Program:
    """A Triton function that is compiled once for all sizes and addresses.

    So the machine code that passes the check on a small case is the code that does the work.
    """

    def __init__(self, function: Callable[..., None], warps: int) -> None:
        names = list(inspect.signature(function).parameters)
        self.name, self.warps = function.__name__, warps
        self.function = triton.jit(
            function, do_not_specialize=names, do_not_specialize_on_alignment=names
        )

    def __call__(self, count: int, *arguments: Tensor | float) -> None:
        """Start so many programs. The first argument is a tensor, whose device runs them."""
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        assert all(each.is_contiguous() and each.dtype == torch.float32 for each in tensors)
        if count:
            self.launch(count, arguments, tensors[0].device)

    def launch(self, count: int, arguments: tuple[Any, ...], device: torch.device) -> None:
        with torch.cuda.device(device):
            self.function[(count,)](*arguments, num_warps=self.warps)


def program(warps: int) -> Callable[[Callable[..., None]], Program]:
    """Return the decorator of a kernel whose programs each have so many times 32 threads."""
    return lambda function: Program(function, warps)


@triton.jit
def program_place(middle: Block, inner: Block) -> Block:
    """Return this program's three indices in a grid whose last two sides are given."""
    number = tl.program_id(0).to(tl.int64)
    return number // inner // middle, number // inner % middle, number % inner


@triton.jit
def clamp(values: Block, low: Block, high: Block) -> Block:
    """Return the nearest values between two bounds."""
    return tl.minimum(tl.maximum(values, low), high)
