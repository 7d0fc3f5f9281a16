"""Pass over a stack with Dask, a few frames at a time."""

import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from itertools import starmap
from typing import Any, TypeVar

import dask.threaded
import numpy as np
import torch

from distrecon.feedback import Progress
from distrecon.io.stack import Stack
from distrecon.numerics.arrays import Floats

Result = TypeVar("Result")

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""map(function, items) returns the small result of each item. The function may run elsewhere."""

_BATCH_PIXELS = 2**21
_BATCH_FRAMES = 16
_LEAST_SHARED_PIXELS = 2**12  # on smaller frames, threads only wait for the interpreter
_REPORT_SECONDS = 0.2
_MOST_THREADS = 8  # beyond these the disk is the limit, and each thread holds a batch


def thread_count() -> int:
    """Return how many frames, batches or slices are in hand at once."""
    return min(torch.get_num_threads(), _MOST_THREADS)


def dask_threads() -> ThreadPoolExecutor:
    """Return a pool for Dask. Leaving it waits for its tasks, so none writes after a failure."""
    return ThreadPoolExecutor(thread_count())


def in_threads(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """Return the function's result for each item, a few at a time. This is a `Map`."""
    with dask_threads() as pool:
        return list(pool.map(function, items))


def map_frames(
    function: Callable[[int, Floats], Result], stack: Stack, stage: str, progress: Progress
) -> list[Result]:
    """Return `function(index, frame)` for every frame. The function may write to the frame."""
    size, indices = _batch_size(stack), range(len(stack))
    groups = [indices[start : start + size] for start in indices[::size]]
    batches = fold_frames(lambda some: [*starmap(function, some)], stack, groups, stage, progress)
    return [result for batch in batches for result in batch]


def fold_frames(
    function: Callable[[Iterator[tuple[int, Floats]]], Result],
    stack: Stack,
    groups: Sequence[Sequence[int]],
    stage: str,
    progress: Progress,
) -> list[Result]:
    """Return `function(each index with its frame)` for every group of frames.

    A group is worked through in order by one thread, so a sum over it is the same in every run.
    """
    done, lock, ended = 0, threading.Lock(), threading.Event()

    def numbered(group: Sequence[int]) -> Iterator[tuple[int, Floats]]:
        nonlocal done
        for each in _read_each(stack, group):
            if ended.is_set():  # by a failure or by Ctrl-C
                raise CancelledError
            yield each
            with lock:
                done += 1

    graph = {
        ("group", i): (functools.partial(function, numbered(g)),) for i, g in enumerate(groups)
    }
    is_small = math.prod(stack.frame_shape) < _LEAST_SHARED_PIXELS
    workers = ThreadPoolExecutor(1) if is_small else dask_threads()
    with workers as pool, ThreadPoolExecutor(1) as scheduler:
        results = scheduler.submit(dask.threaded.get, graph, list(graph), pool=pool)
        try:
            progress(stage, 0, len(stack))
            while True:
                finished = wait([results], _REPORT_SECONDS).done
                progress(stage, done, len(stack))
                if finished:
                    return list(results.result())
        finally:
            ended.set()


def mean_frame(stack: Stack, indices: Sequence[int], saturation: float = np.inf) -> Floats:
    """Return the mean of each pixel's finite, unsaturated values, or NaN if it has none."""
    total, count = np.zeros(stack.frame_shape), np.zeros(stack.frame_shape, np.int32)
    for _, frame in _read_each(stack, indices):
        known = np.isfinite(frame) & (frame < saturation)
        np.add(total, frame, out=total, where=known)
        count += known
    return np.divide(total, count, out=np.full(total.shape, np.nan, np.float32), where=count > 0)


def _read_each(stack: Stack, indices: Sequence[int]) -> Iterator[tuple[int, Floats]]:
    chosen, size = stack.select(indices), _batch_size(stack)
    for start in range(0, len(indices), size):
        some = indices[start : start + size]
        yield from zip(some, chosen.read(start, start + len(some)), strict=True)


def _batch_size(stack: Stack) -> int:
    return min(_BATCH_FRAMES, max(1, _BATCH_PIXELS // math.prod(stack.frame_shape)))
