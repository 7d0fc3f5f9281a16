"""What runs inside Ray's actors.

They take and return NumPy arrays, which Ray passes through shared memory without a copy.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from distrecon.cpu import arrays
from distrecon.cpu.arrays import Floats
from distrecon.cpu.recycling import recycling
from distrecon.engines.job import Job
from distrecon.engines.memory import Room
from distrecon.engines.worker import BlockWorker
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.protocols import Prior
from distrecon.solvers.protocols import BlockFunction


class Sum(NamedTuple):
    """A sum over some blocks, as it travels."""

    coefficients: Floats | None
    numbers: NDArray[np.float64]


def add_sums(*sums: Sum) -> Sum:
    """Add sums up, without writing to any."""
    parts = [arrays.borrow(part) for part, _ in sums if part is not None]
    if len(parts) > 1:
        total = arrays.add(parts[0], parts[1])
        for part in parts[2:]:
            total += part
        parts = [total]
    return Sum(parts[0].numpy() if parts else None, np.sum([part.numbers for part in sums], axis=0))


class _Actor:
    """Sets up the process that it has to itself."""

    def __init__(self, threads: int) -> None:
        torch.set_num_threads(threads)
        self._lifetime = contextlib.ExitStack()
        self._lifetime.enter_context(recycling())


class BlockActor(_Actor):
    """A `BlockWorker` in a process of its own."""

    def __init__(self, job: Job, threads: int, room: Room) -> None:
        super().__init__(threads)
        self._worker = BlockWorker(job, arrays.CPU, room)

    def run(self, function: BlockFunction, blocks: Sequence[int], *points: Floats) -> Sum:
        total = self._worker.run(function, blocks, [arrays.borrow(point) for point in points])
        return Sum(
            None if total.coefficients is None else total.coefficients.numpy(), total.numbers
        )

    def add(self, *sums: Sum) -> Sum:
        return add_sums(*sums)


class DenoiserActor(_Actor):
    """A `PatchedDenoiser` in a process of its own, which also holds its warm starts."""

    def __init__(self, prior: Prior, threads: int) -> None:
        super().__init__(threads)
        self._denoiser = PatchedDenoiser(prior)

    def denoise(self, x: Floats, sigma: float) -> Floats:
        return self._denoiser(arrays.borrow(x), sigma).numpy()
