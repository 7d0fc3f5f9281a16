"""The in-process engine: the default, and the reference for the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.engines.job import Job
from distrecon.engines.memory import Room
from distrecon.engines.worker import BlockWorker, to_mean
from distrecon.priors.patches import PatchedDenoiser
from distrecon.solvers.protocols import BlockFunction, Mean


class LocalEngine:
    """An `Engine` with one worker, which uses all of this process's threads."""

    workers = 0

    def __init__(self, job: Job, device: torch.device, room: Room) -> None:
        self._basis = job.model.basis
        self._worker = BlockWorker(job, device, room)
        self._denoiser = None if job.prior is None else PatchedDenoiser(job.prior)

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        total = self._worker.run(function, blocks, [self._basis.analyse(x) for x in volumes])
        return to_mean(total.coefficients, total.numbers, len(blocks), self._basis)

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        return x if self._denoiser is None else self._denoiser(x, sigma)

    def close(self) -> None:
        self._worker.close()
