"""Move data between the host and a GPU, without making either wait for the other.

A plain copy in either direction waits for all work that the GPU has been given. So tables are
copied once, frames by a thread of their own, and numbers are read back together.
"""

import contextlib
import functools
import re
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from distrecon.numerics import arrays

_CONSTANT_BYTES = 64 * 2**20
_PINNED_BYTES = 64 * 2**20  # for one piece of a copy; torch keeps all that it has once pinned
# CUDA's libraries allocate for themselves, and torch passes their failures on as plain errors.
_NO_MEMORY = re.compile(r"(?i)cuda.*out of memory|CU\w+_ALLOC_FAILED|CUFFT_INTERNAL_ERROR")

_lock = threading.RLock()
_residents: dict[tuple[int, torch.device], Tensor] = {}


class _Constants(dict[Hashable, Tensor]):
    """Tensors by their contents. The oldest go once there are too many."""

    size = 0

    def keep(self, key: Hashable, values: Tensor) -> None:
        self[key], self.size = values, self.size + values.nbytes
        while self.size > _CONSTANT_BYTES and len(self) > 1:
            self.size -= self.pop(next(iter(self))).nbytes


_constants = _Constants()


def constant(values: ArrayLike, device: torch.device, dtype: Any = None) -> Tensor:
    """Return a small table on the device. Equal tables are copied once, and must not be changed."""
    table = np.array(values, dtype, order="C")
    if device.type == "cpu":
        return torch.from_numpy(table)
    key = table.tobytes(), table.shape, table.dtype.str, device
    with _lock:
        if key not in _constants:
            _constants.keep(key, torch.from_numpy(table).to(device))
        return _constants[key]


def resident(values: NDArray[Any], device: torch.device) -> Tensor:
    """Return a large array on the device, where it stays while the array lives. Neither changes."""
    if device.type == "cpu":
        return arrays.borrow(values)
    with _lock:
        if (key := (id(values), device)) not in _residents:
            _residents[key] = arrays.borrow(values).to(device)
            weakref.finalize(values, _residents.pop, key, None)
        return _residents[key]


def release_memory() -> None:
    """Free the copies that `constant` and `resident` have made, and what torch keeps for reuse."""
    with _lock:
        _residents.clear()
        _constants.clear()
        _constants.size = 0
    torch.cuda.empty_cache()


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether this error says that a GPU's memory has run out."""
    is_plain = isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)) is not None
    return is_plain or isinstance(error, torch.OutOfMemoryError)


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Copy to the device through pinned memory. Only the calling thread waits, not the GPU."""
    if device.type != "cuda":
        return values.to(device)
    stream, most = _copy_stream(device), _PINNED_BYTES // values.itemsize
    # In a new thread, the stream alone would also start a context on the first GPU.
    with torch.cuda.device(device), torch.cuda.stream(stream):
        moved = torch.empty(values.shape, dtype=values.dtype, device=device)
        pieces = (each.flatten().split(most) for each in (moved, values))
        for there, here in zip(*pieces, strict=True):
            there.copy_(here.pin_memory(), non_blocking=True)
    stream.synchronize()
    moved.record_stream(torch.cuda.default_stream(device))  # or its memory could be reused too soon
    return moved


@functools.cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def read_numbers(numbers: Sequence[Tensor]) -> list[float]:
    """Return the values of tensors of one number each, in one copy from their device."""
    return torch.stack([each.double() for each in numbers]).tolist() if numbers else []


def wait_for(device: torch.device) -> None:
    """Return once the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def work_so_far(device: torch.device) -> Callable[[], None]:
    """Return a function that waits for what the device has been given until now, and no more."""
    if device.type != "cuda":
        return lambda: None
    return torch.cuda.default_stream(device).record_event().synchronize  # type: ignore[no-any-return]


def gpu_count() -> int:
    """Return how many GPUs torch can use. Its own count includes those with too old a driver."""
    return count if (count := torch.cuda.device_count()) and torch.cuda.is_available() else 0


def numbered(device: torch.device) -> torch.device:
    """Return a GPU with its number. Without one, each thread may mean another."""
    return torch.empty(0, device=device).device if device.index is None else device


def chosen(name: str | None) -> torch.device:
    """Return the device of this name, or by default a GPU if there is one."""
    return torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))


def smallest_gpu() -> int:
    """Return the memory of this machine's smallest GPU, without taking any of it for a context."""
    with contextlib.suppress(AssertionError, RuntimeError, ValueError):  # it has none that works
        numbers = range(gpu_count())
        return int(min(torch.cuda.get_device_properties(n).total_memory for n in numbers))
    return sys.maxsize


def gpu_memory(device: torch.device) -> int:
    """Return what this process holds or could get on a GPU, or `sys.maxsize` if that is unknown."""
    try:
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    except (AssertionError, RuntimeError):  # torch has no CUDA, or the driver fails
        return sys.maxsize


def free_gpu_memory(device: torch.device) -> int:
    """Return the same without the tensors that this process has there now."""
    memory = gpu_memory(device)
    return memory if memory == sys.maxsize else memory - torch.cuda.memory_allocated(device)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keep a GPU from TF32, which has three digits, and from convolutions that do not repeat."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    # Torch has an older and a newer switch for TF32. Only the newer can always be read, and only
    # the older sets both.
    parts: list[Any] = [cudnn.conv, cudnn.rnn, matmul]  # type: ignore[attr-defined]
    before, was_deterministic = [part.fp32_precision for part in parts], cudnn.deterministic
    cudnn.allow_tf32, cudnn.deterministic = False, True
    if had_tf32 := before[-1] == "tf32":
        matmul.allow_tf32 = False
    try:
        yield
    finally:
        cudnn.allow_tf32, cudnn.deterministic = before[0] == "tf32", was_deterministic
        if had_tf32:
            matmul.allow_tf32 = True
        for part, precision in zip(parts, before, strict=True):
            part.fp32_precision = precision
