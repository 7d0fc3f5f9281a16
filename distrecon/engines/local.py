"""The in-process engine: the default, and the reference for the others."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from distrecon.engines.protocols import Job, Write
from distrecon.engines.worker import Worker, to_mean
from distrecon.io.checkpoints import ArrayFile
from distrecon.numerics.recycling import recycling
from distrecon.planning.memory_model import CacheBudget
from distrecon.solvers.blocks import BlockFunction, Mean


class LocalEngine:
    """An `Engine` with one worker, which uses all of this process's threads."""

    workers = 0

    def __init__(self, job: Job, device: torch.device, room: CacheBudget) -> None:
        self.device = str(device)
        self._basis = job.model.basis
        self._worker = Worker(job, device, room)

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        total = self._worker.run(function, blocks, map(self._basis.analyse, volumes))
        return to_mean(total.coefficients, total.numbers, len(blocks), self._basis)

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        return x if self._worker.denoiser is None else self._worker.denoiser(x, sigma)

    def save(self, write: Write) -> dict[str, ArrayFile]:
        return self._worker.save(write)

    def close(self) -> None:
        self._worker.close()


@contextlib.contextmanager
def local_engine(job: Job, device: torch.device, room: CacheBudget) -> Iterator[LocalEngine]:
    """Yield an engine, and free its buffers afterwards."""
    with recycling(), contextlib.closing(LocalEngine(job, device, room)) as engine:
        yield engine
