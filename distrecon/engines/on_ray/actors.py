"""What runs inside Ray's actors.

They take and return NumPy arrays, which Ray passes through shared memory without a copy.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import ray
import torch
from torch import Tensor

from distrecon.engines.local import LocalEngine
from distrecon.engines.protocols import Recall, Write
from distrecon.io.checkpoints import SavedArray
from distrecon.numerics import arrays, devices
from distrecon.numerics.arrays import Floats
from distrecon.planning.load import CacheBudget
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources
from distrecon.priors.patches import Patch
from distrecon.solvers.blocks import BlockFunction

_FOR_LIFE = contextlib.ExitStack()  # the settings that an actor's process keeps until it ends


class Sum(NamedTuple):
    """A sum over some blocks, as it travels."""

    coefficients: Floats | None
    results: dict[int, Any]


def add_sums(*sums: Sum) -> Sum:
    """Add sums up, without writing to any."""
    parts = [arrays.borrow(part) for part, _ in sums if part is not None]
    if len(parts) > 1:
        total = arrays.add(parts[0], parts[1])
        for part in parts[2:]:
            total += part
        parts = [total]
    results = {block: result for each in sums for block, result in each.results.items()}
    return Sum(parts[0].numpy() if parts else None, results)


def set_up_process(worker: WorkerResources) -> torch.device:
    """Set up the process that an actor has to itself. Ray shows it its own GPU alone."""
    torch.set_num_threads(worker.threads)
    _FOR_LIFE.enter_context(devices.full_precision())
    return torch.device("cuda" if worker.gpus and torch.cuda.is_available() else "cpu")


class _WorkerActor:
    def __init__(
        self, worker: WorkerResources, plan: Plan, recall: Recall, cache: CacheBudget
    ) -> None:
        self._device = set_up_process(worker)
        self._engine = LocalEngine(plan, self._device, cache, recall)

    def device(self) -> str:
        return str(self._device)

    def warnings(self) -> list[str]:
        return self._engine.warnings()

    def save(self, write: Write) -> dict[str, SavedArray]:
        return self._engine.save(write)


class BlockActor(_WorkerActor):
    """A `LocalEngine` in a process of its own. While the blocks rest, it helps the denoiser."""

    def run(self, function: BlockFunction, blocks: Sequence[int], *points: Floats) -> Sum:
        tensors = [arrays.borrow(point).to(self._device) for point in points]
        coefficients, results = self._engine.sum(function, blocks, tensors)
        return Sum(None if coefficients is None else coefficients.cpu().numpy(), results)

    def add(self, *sums: Sum) -> Sum:
        return add_sums(*sums)

    def denoise(self, patches: Sequence[tuple[Patch, Floats]], sigma: float) -> dict[int, Floats]:
        """Return the patches' cores by their numbers, given their values with halos."""
        denoiser, cores = self._engine.denoiser, {}
        outers = {patch.number: arrays.borrow(outer) for patch, outer in patches}
        assert denoiser is not None

        def read(patch: Patch, noisy: Tensor) -> None:
            arrays.copy(outers[patch.number], noisy)

        def write(patch: Patch, core: Tensor) -> None:
            cores[patch.number] = core.cpu().contiguous().numpy()

        own, channels = [patch for patch, _ in patches], len(patches[0][1])
        denoiser.denoise_patches(own, channels, self._device, sigma, read, write)
        return cores


class DenoiserActor(_WorkerActor):
    """Cuts a volume into patches, denoises its own share, and fans the rest out to block actors.

    A patch always goes to the same actor, which holds its warm start.
    """

    def __init__(
        self,
        worker: WorkerResources,
        plan: Plan,
        recall: Recall,
        cycle: Sequence[int | None],
        helpers: Sequence[Any],
    ) -> None:
        """Patches go in turn to the entries of `cycle`: a helper's index, or None for itself."""
        super().__init__(worker, plan, recall, CacheBudget())
        self._cycle, self._helpers = cycle, helpers

    def denoise(self, x: Floats, sigma: float) -> Floats:
        denoiser, volume = self._engine.denoiser, arrays.borrow(x)
        assert denoiser is not None
        patches = denoiser.patches(volume)
        batches: dict[int | None, list[Patch]] = {None: []}
        for patch, owner in zip(patches, itertools.cycle(self._cycle)):
            batches.setdefault(owner, []).append(patch)
        pending = [
            self._helpers[owner].denoise.remote([(p, x[:, *p.outer].copy()) for p in batch], sigma)
            for owner, batch in batches.items()
            if owner is not None
        ]
        denoised = denoiser(volume, sigma, batches[None]).numpy()
        while pending:
            for number, core in ray.get(pending.pop()).items():
                denoised[:, *patches[number].core] = core
        return denoised
