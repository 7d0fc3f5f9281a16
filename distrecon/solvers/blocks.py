"""All that solvers see of the data. They know nothing of files, machines or modalities."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from distrecon.numerics import arrays, devices


class Total:
    """The running sum of a volume's coefficients that a block function adds to."""

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self._allocate = functools.partial(arrays.zeros, shape, device)
        self.coefficients: Tensor | None = None

    @property
    def volume(self) -> Tensor:
        """The sum so far, as coefficients. It takes no memory unless it is used."""
        if self.coefficients is None:
            self.coefficients = self._allocate()
        return self.coefficients


BlockFunction = Callable[..., Any]
"""A function(term, total, *points) that is run on each block. It may add the block's share of a
volume to `total`, and may return a small result. It must pickle, and must not change the points."""


class Mean(NamedTuple):
    """The outcome of running a `BlockFunction` on some blocks."""

    volume: Tensor
    """The mean of the blocks' shares, or an empty tensor if there are none. It may be written
    to."""
    results: Mapping[int, Any]
    """The function's return value for each block, by the block's number. A tensor of a single
    number has become a float."""


def with_numbers_read(results: dict[int, Any]) -> dict[int, Any]:
    """Turn the results that are tensors of a single number into floats, all in one copy."""
    numbers = {n: each for n, each in results.items() if isinstance(each, Tensor) and not each.ndim}
    return results | dict(zip(numbers, devices.read_numbers([*numbers.values()]), strict=True))


class Blocks(Protocol):
    """The blocks of frames of a problem, wherever an engine keeps them."""

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        """Run `function` on these blocks' terms, at the coefficients of `volumes`."""
