"""Reuse large buffers while a solver runs.

An iteration asks for the same few sizes again and again. The system clears each fresh page before
it hands it over, and that would take a fifth of the time.
"""

import contextlib
import ctypes
import threading
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Buffer = NDArray[np.float32]

_SMALLEST = 2**18  # floats; below this the C library reuses memory well
_LINE = 16  # floats; vectors that straddle two lines slow a kernel by up to a third
_M_ARENA_MAX = -8
_SLACK = 1.6  # how much larger than asked for a buffer may be


class Recycler:
    """Hands out buffers, and takes each back when the last view of it is gone."""

    def __init__(self) -> None:
        self._idle: list[Buffer] = []
        self._returned: list[Buffer] = []  # finalisers run at any time, so they take no lock
        self._lock = threading.Lock()

    def take(self, size: int) -> Buffer:
        """Return `size` uninitialised floats."""
        with self._lock:
            while self._returned:
                self._idle.append(self._returned.pop())
            self._idle.sort(key=len)
            fits = (i for i, idle in enumerate(self._idle) if size <= len(idle) <= _SLACK * size)
            if (index := next(fits, None)) is not None:
                buffer = self._idle.pop(index)
            else:
                # The new buffer can do the work of slightly smaller ones, so those are let go.
                self._idle = [b for b in self._idle if not size / _SLACK <= len(b) < size]
                buffer = np.empty(size, np.float32)
        # Views of a view would point past it to `buffer`. Through a memoryview, they hold `lent`.
        lent = np.frombuffer(buffer.data, np.float32, size)
        weakref.finalize(lent, Recycler._give_back, weakref.ref(self), buffer)
        return lent

    @staticmethod
    def _give_back(owner: "weakref.ref[Recycler]", buffer: Buffer) -> None:
        if recycler := owner():
            recycler._returned.append(buffer)


_active: list[Recycler] = []


@contextlib.contextmanager
def recycling() -> Iterator[None]:
    """Let `allocate` reuse buffers, in all threads. The idle ones are freed at the end."""
    _return_freed_memory()
    _active.append(recycler := Recycler())
    try:
        yield
    finally:
        _active.remove(recycler)


def _return_freed_memory() -> None:
    """Empty glibc's heaps. What earlier work freed there cannot serve a volume."""
    with contextlib.suppress(AttributeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def use_one_heap() -> None:
    """Have glibc give new threads no heaps of their own, each of which would hoard up to 64 MB.

    This holds for the whole process and for good, and slows an iteration by up to a fifth.
    """
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def allocate(size: int) -> Buffer:
    """Return `size` uninitialised floats that start on a cache line."""
    newest, room = _active[-1:], size + _LINE
    buffer = newest[0].take(room) if newest and size >= _SMALLEST else np.empty(room, np.float32)
    start = -buffer.ctypes.data // 4 % _LINE
    return buffer[start : start + size]
