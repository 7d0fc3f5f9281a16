"""The in-process engine: the default, the reference for the others, and what Ray's actors run."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from distrecon.engines.block_state import BlockStateStore
from distrecon.engines.protocols import Recall, Write, recall_nothing
from distrecon.io.checkpoints import SavedArray
from distrecon.numerics import batches, devices, kernels
from distrecon.numerics.reductions import UNSHARDED
from distrecon.operators.protocols import Basis
from distrecon.planning.load import CacheBudget
from distrecon.planning.plan import Plan
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.protocols import Prior, Valued
from distrecon.solvers.blocks import BlockFunction, Mean, Total, with_numbers_read


class _Frames(NamedTuple):
    values: Tensor
    has_gaps: bool


class LocalEngine:
    """An `Engine` that reads blocks and denoises patches with all of this process's threads.

    The cache keeps the first blocks that fit. Blocks come round in cycles, and then evicting the
    oldest would always evict the one that is needed next. A GPU keeps what it has room for, and the
    host the next ones.
    """

    workers = 0
    reduce = UNSHARDED
    formula: Valued | None = None

    def __init__(
        self,
        plan: Plan,
        device: torch.device,
        cache: CacheBudget,
        recall: Recall = recall_nothing,
    ) -> None:
        self.device = str(device)
        self._plan, self._device = plan, devices.numbered(device)
        self._cache: dict[int, _Frames] = {}
        self._closing, on_gpu = contextlib.ExitStack(), CacheBudget()
        if (gpu := plan.memory.gpu) and device.type == "cuda":
            self._closing.enter_context(batches.limited_to(gpu.batch))
            on_gpu = gpu.cache_within(devices.gpu_memory(device))
        self._gpu_room, self._cache_room = on_gpu.frames, cache.frames
        self._states = BlockStateStore(
            cache.kept, plan.scratch, device, self._own_parts(recall), on_gpu.kept
        )
        self.denoiser = None
        if plan.prior is not None:
            self.denoiser = self._make_denoiser(plan.prior, lambda n: recall(_patch_name(n)))
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="distrecon-read")

    @property
    def sent_bytes(self) -> int:
        return self._plan.model.communicator.sent_bytes

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        basis = self._plan.model.basis
        return to_mean(*self.sum(function, blocks, map(basis.analyse, volumes)), len(blocks), basis)

    def sum(
        self, function: BlockFunction, blocks: Sequence[int], points: Iterable[Tensor]
    ) -> tuple[Tensor | None, dict[int, Any]]:
        """Run `function` on these blocks at these coefficients. Returns its total and its results.

        The first block is read while the points are computed.
        """
        plan, first = self._plan, self._reader.submit(self._read, blocks[0])
        points, results = list(points), {}
        total = Total(plan.model.basis.shape, self._device)
        for block, frames in zip(blocks, self._prefetched(first, blocks[1:]), strict=True):
            operator = plan.model.operator(plan.blocks[block], self._device)
            given = frames.values, len(plan.fitted), self._states.of(block), plan.noise
            term = plan.region.term(operator, *given, self.reduce, block, frames.has_gaps)
            results[block] = function(term, total, *points)
        return total.coefficients, with_numbers_read(results)

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        return x if self.denoiser is None else self.denoiser(x, sigma)

    def save(self, write: Write) -> dict[str, SavedArray]:
        """Write the blocks' states that have changed, and the patches' warm starts."""
        files = self._states.save(write)
        for patch, state in self.denoiser.warm_starts.items() if self.denoiser else ():
            if state is not None:
                files[_patch_name(patch)] = write(_patch_name(patch), state)
        return files

    def warnings(self) -> list[str]:
        return kernels.warnings() if self._device.type == "cuda" else []

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self._states.close()
        self._closing.close()

    def _make_denoiser(
        self, prior: Prior, recall: Callable[[int], Tensor | None]
    ) -> PatchedDenoiser:
        return PatchedDenoiser(prior, recall=recall)

    def _own_parts(self, recall: Recall) -> Callable[[str], Tensor | None]:
        """Return what reads this engine's part of a block's saved array.

        It must not refer to the engine, or the cache would stay until the next garbage collection.
        """
        return recall

    def _prefetched(self, upcoming: Future[_Frames], rest: Sequence[int]) -> Iterator[_Frames]:
        """Yield each block's frames, on the device, and fetch the next while they are in use.

        A copy waits until the GPU has done all blocks but the last, or they would pile up there.
        """
        for block in rest:
            frames = upcoming.result()
            upcoming = self._reader.submit(self._read, block, devices.work_so_far(self._device))
            yield frames
        yield upcoming.result()

    def _read(self, block: int, wait: Callable[[], None] = lambda: None) -> _Frames:
        if block in self._cache:
            return self._on_device(self._cache[block], wait)
        plan = self._plan
        values = torch.from_numpy(plan.frames.read(plan.blocks[block], plan.own_window))
        moved = self._on_device(frames := _Frames(values, math.isnan(values.numpy().sum())), wait)
        if values.nbytes <= self._gpu_room:
            self._cache[block] = moved
            self._gpu_room -= values.nbytes
        elif values.nbytes <= self._cache_room:
            self._cache[block] = frames
            self._cache_room -= values.nbytes
        return moved

    def _on_device(self, frames: _Frames, wait: Callable[[], None]) -> _Frames:
        if not frames.values.is_cpu:
            return frames
        wait()
        return frames._replace(values=devices.upload(frames.values, self._device))


def _patch_name(number: int) -> str:
    return f"patch-{number}"


def to_mean(
    coefficients: Tensor | None, results: Mapping[int, Any], count: int, basis: Basis
) -> Mean:
    """Turn a total over `count` blocks into their mean, with the results in the blocks' order."""
    volume = torch.empty(0) if coefficients is None else basis.synthesise(coefficients).div_(count)
    return Mean(volume, dict(sorted(results.items())))
