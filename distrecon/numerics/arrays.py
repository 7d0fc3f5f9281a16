"""Large float32 tensors that are quick to get.

NumPy asks Linux for huge pages and torch does not. At the size of a volume, the page faults on
torch's fresh memory cost several times the arithmetic that fills it.
"""

import contextlib
import ctypes
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float32]

_CACHE_LINE = 16  # floats; vectors that straddle two lines slow a kernel by up to a third
CPU = torch.device("cpu")


def empty(shape: Sequence[int], device: torch.device = CPU) -> Tensor:
    """Return an uninitialised tensor, which starts on a cache line."""
    if device.type != "cpu":
        return torch.empty(tuple(shape), device=device)
    buffer = np.empty((size := math.prod(shape)) + _CACHE_LINE, np.float32)
    start = -buffer.ctypes.data // 4 % _CACHE_LINE
    return torch.from_numpy(buffer[start : start + size].reshape(shape))


def zeros(shape: Sequence[int], device: torch.device = CPU) -> Tensor:
    """Return a tensor of zeros."""
    tensor = empty(shape, device)
    if tensor.is_cpu:
        tensor.numpy().fill(0)  # in the calling thread alone, like `copy`
        return tensor
    return tensor.zero_()


def complex_zeros(shape: Sequence[int], device: torch.device = CPU) -> Tensor:
    """Return a complex64 tensor of zeros."""
    return torch.view_as_complex(zeros((*shape, 2), device))


def empty_like(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Return an uninitialised tensor of this shape, with the type and device of `values`."""
    floats = empty([math.ceil(math.prod(shape) * values.element_size() / 4)], values.device)
    return (
        floats.view(values.dtype)[: math.prod(shape)].view(tuple(shape))
        if len(floats)
        else values.new_empty(tuple(shape))
    )


def add(first: Tensor, second: Tensor, alpha: float = 1.0) -> Tensor:
    """Return first + alpha·second as a new tensor."""
    return torch.add(first, second, alpha=alpha, out=empty(first.shape, first.device))


def scale(tensor: Tensor, factor: float) -> Tensor:
    """Return factor·tensor as a new tensor."""
    return torch.mul(tensor, factor, out=empty(tensor.shape, tensor.device))


def borrow(array: NDArray[Any]) -> Tensor:
    """Wrap an array without copying it. It may be read-only: the caller must not write to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def copy(source: Tensor, target: Tensor) -> Tensor:
    """Copy into `target` and return it, in the calling thread alone. Torch would start its own."""
    if source.is_cpu and target.is_cpu:
        np.copyto(target.numpy(), source.numpy())
        return target
    return target.copy_(source)


def return_freed_memory() -> None:
    """Hand what glibc's heaps have freed back to the system. A volume cannot use it there."""
    with contextlib.suppress(AttributeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
