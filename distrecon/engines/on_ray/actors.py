"""What runs inside Ray's actors.

They take and return NumPy arrays, which Ray passes through shared memory without a copy.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ray
import torch
from numpy.typing import NDArray

from distrecon.engines.protocols import Job, Write
from distrecon.engines.worker import Worker
from distrecon.io.checkpoints import ArrayFile
from distrecon.numerics import arrays, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.recycling import recycling
from distrecon.planning.memory_model import CacheBudget
from distrecon.planning.resources import WorkerResources
from distrecon.priors.patches import Patch
from distrecon.solvers.blocks import BlockFunction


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


def take_seat(seat: WorkerResources) -> torch.device:
    """Set up the process that an actor has to itself. Ray shows it its own GPU alone."""
    torch.set_num_threads(seat.threads)
    return torch.device("cuda" if seat.gpus and torch.cuda.is_available() else "cpu")


class _WorkerActor:
    def __init__(self, seat: WorkerResources, job: Job, room: CacheBudget) -> None:
        self._device = take_seat(seat)
        self._lifetime = contextlib.ExitStack()
        self._lifetime.enter_context(recycling())
        self._worker = Worker(job, self._device, room)

    def device(self) -> str:
        return str(self._device)

    def save(self, write: Write) -> dict[str, ArrayFile]:
        return self._worker.save(write)


class BlockActor(_WorkerActor):
    """A `Worker` in a process of its own. While the blocks rest, it helps the denoiser."""

    def run(self, function: BlockFunction, blocks: Sequence[int], *points: Floats) -> Sum:
        tensors = [arrays.borrow(point).to(self._device) for point in points]
        total = self._worker.run(function, blocks, tensors)
        coefficients = total.coefficients
        return Sum(None if coefficients is None else coefficients.cpu().numpy(), total.numbers)

    def add(self, *sums: Sum) -> Sum:
        return add_sums(*sums)

    def denoise(self, patches: Sequence[tuple[Patch, Floats]], sigma: float) -> dict[int, Floats]:
        """Return the patches' cores by their numbers, given their values with halos."""
        denoiser, cores = self._worker.denoiser, {}
        assert denoiser is not None

        def denoise(given: tuple[Patch, Floats]) -> None:
            patch, outer = given
            core = denoiser.core(patch, arrays.borrow(outer).to(self._device), sigma)
            cores[patch.number] = core.cpu().contiguous().numpy()

        threads.for_each(denoise, patches)
        return cores


class DenoiserActor(_WorkerActor):
    """Cuts a volume into patches, denoises its own share, and fans the rest out to block actors.

    A patch always goes to the same actor, which holds its warm start.
    """

    def __init__(
        self, seat: WorkerResources, job: Job, turns: Sequence[int | None], helpers: Sequence[Any]
    ) -> None:
        """Patches are dealt by `turns`, round and round: a helper's index, or None for its own."""
        super().__init__(seat, job, CacheBudget())
        self._turns, self._helpers = turns, helpers

    def denoise(self, x: Floats, sigma: float) -> Floats:
        denoiser, volume = self._worker.denoiser, arrays.borrow(x)
        assert denoiser is not None
        patches = denoiser.patches(volume)
        shares: dict[int | None, list[Patch]] = {None: []}
        for patch, turn in zip(patches, itertools.cycle(self._turns)):
            shares.setdefault(turn, []).append(patch)
        pending = [
            self._helpers[turn].denoise.remote([(p, x[:, *p.outer].copy()) for p in share], sigma)
            for turn, share in shares.items()
            if turn is not None
        ]
        denoised = denoiser(volume, sigma, shares[None]).numpy()
        while pending:
            for number, core in ray.get(pending.pop()).items():
                denoised[:, *patches[number].core] = core
        return denoised
