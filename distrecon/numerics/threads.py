"""One thread pool for the Numba kernels and FFTs, which all release the GIL.

Its size is torch's thread count, so that one setting shares out a process's cores. Numba's own
`prange` is not used: it loads a second OpenMP runtime, whose idle threads spin against torch's.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Turn = Callable[[], contextlib.AbstractContextManager[None]]

_NAME = "distrecon-cpu"
_RANGES_PER_THREAD = 8  # evens out ranges of unequal cost


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Start threads in which torch works alone, so that the cores are not oversubscribed."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix=_NAME)
    everyone = threading.Barrier(threads)

    def work_alone(_: int) -> None:
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo this
        everyone.wait()
        torch.set_num_threads(1)

    list(pool.map(work_alone, range(threads)))
    torch.set_num_threads(threads)  # the last value set is also what new threads start with
    return pool


def for_each(function: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Call `function` on every item, in parallel. Nested calls run in their caller's thread."""
    threads = torch.get_num_threads()
    if min(threads, len(items)) < 2 or threading.current_thread().name.startswith(_NAME):
        for item in items:
            function(item)
    else:
        list(_pool(threads).map(function, items))


def in_turns(function: Callable[[int, Turn], object], count: int) -> None:
    """Call `function(number, turn)` in parallel, for each number below `count`.

    A call enters its k-th `with turn():` only after the call before it has left its own k-th. So
    the calls can add to one array without a copy each, and the sum is the same in every run.
    """
    passed = [threading.Semaphore(0) for _ in range(count)]
    ended = [False] * count

    def call(number: int) -> None:
        @contextlib.contextmanager
        def turn() -> Iterator[None]:
            if number and not ended[number - 1]:
                passed[number - 1].acquire()
            yield
            passed[number].release()

        try:
            function(number, turn)
        finally:  # after a failure, nobody must wait for ever
            ended[number] = True
            passed[number].release()

    for_each(call, range(count))


def for_ranges(kernel: Callable[..., object], count: int, *arguments: object) -> None:
    """Call `kernel(start, stop, *arguments)` in parallel on ranges that cover 0..count."""
    pieces = max(1, min(count, _RANGES_PER_THREAD * torch.get_num_threads()))
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    for_each(lambda span: kernel(*span, *arguments), list(itertools.pairwise(edges)))
