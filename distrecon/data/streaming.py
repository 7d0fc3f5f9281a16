"""Pass over a stack with Dask, a few frames at a time."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask.threaded
import torch

from distrecon.cpu.arrays import Floats
from distrecon.data.stack import Stack
from distrecon.feedback import Progress

Result = TypeVar("Result")

_BATCH_PIXELS = 2**21
_BATCH_FRAMES = 16
_MOST_THREADS = 8  # beyond these the disk is the limit, and each thread holds a batch


def thread_count() -> int:
    """Return how many frames, batches or slices are in hand at once."""
    return min(torch.get_num_threads(), _MOST_THREADS)


def dask_threads() -> ThreadPoolExecutor:
    """Return a pool for Dask. Leaving it waits for its tasks, so none writes after a failure."""
    return ThreadPoolExecutor(thread_count())


def map_frames(
    function: Callable[[int, Floats], Result], stack: Stack, stage: str, progress: Progress
) -> list[Result]:
    """Return `function(index, frame)` for every frame. The function may write to the frame."""
    size = min(_BATCH_FRAMES, max(1, _BATCH_PIXELS // math.prod(stack.frame_shape)))
    starts = range(0, len(stack), size)
    done = 0

    def run(start: int) -> list[Result]:
        frames = stack.read(start, min(start + size, len(stack)))
        return [function(index, frame) for index, frame in enumerate(frames, start)]

    def report(key: object, results: list[Result], *_: Any) -> None:
        nonlocal done
        done += len(results)
        progress(stage, done, len(stack))

    graph = {("batch", start): (run, start) for start in starts}
    progress(stage, 0, len(stack))
    with dask_threads() as pool:
        batches = dask.threaded.get(
            graph, list(graph), pool=pool, callbacks=[(None, None, None, report, None)]
        )
    return [result for batch in batches for result in batch]
