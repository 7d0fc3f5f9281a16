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
Indices: TypeAlias = tl.pointer_type(tl.int64)  # type: ignore[valid-type]
Size: TypeAlias = tl.int64
Real: TypeAlias = tl.float32
Block: TypeAlias = tl.tensor
"""A number or an array of numbers within a program."""

_DTYPES = torch.float32, torch.int64


class Program:
    """A Triton function that is compiled once for all sizes and addresses.

    So the machine code that passes the check on a small case is the code that does the work.
    """

    def __init__(self, function: Callable[..., None], warps: int, registers: int | None) -> None:
        names = list(inspect.signature(function).parameters)
        self.options = {"num_warps": warps, "enable_fp_fusion": True, "maxnreg": registers}
        self.function = triton.jit(
            function, do_not_specialize=names, do_not_specialize_on_alignment=names
        )

    def __call__(self, count: int, *arguments: Tensor | float) -> None:
        """Start so many programs. The first argument is a tensor, whose device runs them."""
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        assert all(each.is_contiguous() and each.dtype in _DTYPES for each in tensors)
        if count:
            self.launch(count, arguments, tensors[0].device)

    def launch(self, count: int, arguments: tuple[Any, ...], device: torch.device) -> None:
        with torch.cuda.device(device):
            self.function[(count,)](*arguments, **self.options)


def program(warps: int, registers: int | None = None) -> Callable[[Callable[..., None]], Program]:
    """Return the decorator of a kernel whose programs each have so many times 32 threads.

    `registers` is the most that a thread may use, where the compiler's own choice would spill.
    """
    return lambda function: Program(function, warps, registers)


@triton.jit
def program_place(middle: Block, inner: Block) -> Block:
    """Return this program's three indices in a grid whose last two sides are given."""
    number = tl.program_id(0).to(tl.int64)
    return number // inner // middle, number // inner % middle, number % inner


@triton.jit
def clamp(values: Block, low: Block, high: Block) -> Block:
    """Return the nearest values between two bounds."""
    return tl.minimum(tl.maximum(values, low), high)
