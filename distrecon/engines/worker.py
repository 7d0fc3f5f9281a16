"""The work on blocks and patches, which is the same in process and in a Ray actor."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.engines.block_state import BlockStateStore
from distrecon.engines.protocols import Job, Write
from distrecon.io.checkpoints import ArrayFile
from distrecon.operators.protocols import Basis
from distrecon.planning.memory_model import CacheBudget
from distrecon.priors.patches import PatchedDenoiser
from distrecon.solvers.blocks import BlockFunction, Mean, Total


class Worker:
    """Reads blocks from the dataset and sums a function over them, and denoises patches.

    The cache keeps the first blocks that fit. Blocks come round in cycles, and then evicting the
    oldest would always evict the one that is needed next.
    """

    def __init__(self, job: Job, device: torch.device, room: CacheBudget) -> None:
        self._job = job
        self._device = device
        self._cache: dict[int, Tensor] = {}
        self._room = room.frames
        self._keeper = BlockStateStore(room.kept, job.scratch, device, job.recall)
        self.denoiser = (
            None
            if job.prior is None
            else PatchedDenoiser(job.prior, recall=lambda patch: job.recall(_patch_name(patch)))
        )
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="distrecon-read")

    def run(
        self, function: BlockFunction, blocks: Sequence[int], points: Iterable[Tensor]
    ) -> Total:
        """Return the sum of `function` over these blocks, at these coefficients.

        The first block is read while the points are drawn.
        """
        job, first = self._job, self._reader.submit(self._read, blocks[0])
        points = list(points)
        total = Total(job.model.basis.shape, self._device)
        for block, frames in zip(blocks, self._prefetched(first, blocks[1:]), strict=True):
            operator = job.model.operator(job.blocks[block], self._device)
            memory = self._keeper.of(block)
            term = job.loss(operator, frames.to(self._device), job.term_weight, memory, job.noise)
            function(term, total, *points)
        return total

    def save(self, write: Write) -> dict[str, ArrayFile]:
        """Write the blocks' states that have changed, and the patches' warm starts."""
        files = self._keeper.save(write)
        for patch, state in self.denoiser.warm_starts.items() if self.denoiser else ():
            if state is not None:
                files[_patch_name(patch)] = write(_patch_name(patch), state)
        return files

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self._keeper.close()

    def _prefetched(self, upcoming: Future[Tensor], rest: Sequence[int]) -> Iterator[Tensor]:
        """Yield each block's frames, and read the next while they are in use."""
        for block in rest:
            frames = upcoming.result()
            upcoming = self._reader.submit(self._read, block)
            yield frames
        yield upcoming.result()

    def _read(self, block: int) -> Tensor:
        if block in self._cache:
            return self._cache[block]
        frames = torch.from_numpy(self._job.frames.read(self._job.blocks[block], self._job.region))
        if frames.nbytes <= self._room:
            self._cache[block] = frames
            self._room -= frames.nbytes
        return frames


def _patch_name(number: int) -> str:
    return f"patch-{number}"


def to_mean(
    coefficients: Tensor | None, numbers: NDArray[np.float64], count: int, basis: Basis
) -> Mean:
    """Turn sums over `count` blocks into their mean."""
    if coefficients is None:
        return Mean(torch.empty(0), numbers / count)
    return Mean(basis.synthesise(coefficients).div_(count), numbers / count)
