"""How much work a GPU is given at once.

A CPU is fastest on pieces that fit its cache, one for each thread. A GPU is fastest on few large
ones. The pieces are the same either way, so the size of a batch changes a result only by rounding.
"""

import contextlib
from collections.abc import Callable, Iterator

import torch

from distrecon.numerics import threads

USUAL_BYTES = 512 * 2**20

_limits: list[int] = []  # threads may end theirs in any order


@contextlib.contextmanager
def limited_to(size: int) -> Iterator[None]:
    """Let the temporary arrays of a batch take so many bytes, in all threads of this process."""
    _limits.append(size)
    try:
        yield
    finally:
        _limits.remove(size)


def size(item_bytes: float) -> int:
    """Return how many items a batch has, if each needs so many bytes. It has at least one."""
    return max(int(min(_limits, default=USUAL_BYTES) // max(item_bytes, 1)), 1)


def split(count: int, item_bytes: float) -> list[slice]:
    """Return the batches of so many items."""
    return _spans(count, size(item_bytes))


def for_each(
    function: Callable[[slice], object],
    count: int,
    item_bytes: float,
    device: torch.device,
    on_cpu: int = 1,
) -> None:
    """Call `function` on each batch in turn. A CPU's threads take `on_cpu` items at a time."""
    if device.type == "cpu":
        threads.for_each(function, _spans(count, on_cpu))
    else:
        for batch in split(count, item_bytes):
            function(batch)


def _spans(count: int, most: int) -> list[slice]:
    return [slice(start, min(start + most, count)) for start in range(0, count, most)]
