"""How much memory a run will take."""

import functools
import math
from dataclasses import dataclass, replace

from distrecon.errors import InputError
from distrecon.feedback import counted, in_bytes
from distrecon.io.streaming import thread_count
from distrecon.losses import LOSSES
from distrecon.operators.protocols import Model
from distrecon.planning.gpu_arrays import gpu_arrays
from distrecon.planning.gpu_memory import GpuPlan
from distrecon.planning.load import CacheBudget, Load
from distrecon.planning.prior_on_shards import prior_shares
from distrecon.planning.resources import ClusterResources
from distrecon.priors.protocols import Prior, Tiling
from distrecon.settings import RunSettings

# Processes before any data: Python with torch and Numba at a first run, which compiles, and Ray.
DRIVER_BYTES = 610 * 10**6
_ACTOR_BYTES = 300 * 10**6
RAY_BYTES = 400 * 10**6
_NONLINEAR_KERNELS_BYTES = 130 * 10**6  # what compiling the multi-slice kernels leaves in a process
_CUDA_BYTES = 1500 * 10**6  # assumed, for the libraries of CUDA
_HEAPS_BYTES = 500 * 10**6  # what the heaps of a process's threads can hoard
_WITH_GAPS = 1.2  # a heap that keeps all that it has freed, over what is in use
_LEAST_OBJECT_STORE = 100 * 2**20
_USUAL_CACHE = 300 * 10**6  # from a local disk, the system's cache serves the rest almost as fast

# Arrays that are alive at once, in volumes.
_TEMPORARY_VOLUMES = 1.0  # temporary arrays of a slice or a frame, and what the heap keeps of them
_HOST_VOLUMES = 3.0  # beside a GPU: the finished volume, and copies for a checkpoint
_ACTOR_VOLUMES = 3.0  # its sum, and its share of the object store
_BATCH_VOLUMES = 10.0  # for a warm start or a residual
# In blocks of frames with their margins: two that were read, the prediction and its spectra.
_WORKER_BLOCKS = 4.5
_BLOCKS_PER_KEPT = 2.5
_INNER_BLOCKS = 8.0
_GATHERED_BLOCKS = 6.0  # the fields that the last worker of a multi-slice pipeline holds
_TRANSPOSED_VOLUMES = 1.5  # of a shard, where a whole one is transposed at once
_EXCHANGE_BYTES = 80 * 10**6  # what a shard's process holds of the others' rows and planes
_STREAMED_PLANES = 8  # whole frames or slices for each thread, in the import and the output


@dataclass(frozen=True)
class MemoryPlan:
    """How a run's memory is shared out. Sizes are in bytes, for the fullest machine."""

    budget: int
    peak: int
    """The most that all processes on the machine hold together, with the cache."""
    cache: CacheBudget
    spilled: int
    """What blocks keep on disk, because the cache has no room for it."""
    object_store: int
    worker: int = 0
    """The most that one worker's process holds, with its part of the cache."""
    takes_optional: bool = False
    """Whether the operators take the memory that only makes them faster."""
    gpu: GpuPlan | None = None

    def lacks_shared_memory(self, resources: ClusterResources) -> bool:
        """Return whether Ray would have to pass volumes between processes by way of a disk."""
        needed = self.object_store * bool(resources.workers)
        return needed > max(resources.shared_memory, _LEAST_OBJECT_STORE)

    @property
    def is_tight(self) -> bool:
        """Whether each Ray worker must keep to one heap, which costs some speed."""
        return self.budget - self.peak < _HEAPS_BYTES

    @property
    def is_ample(self) -> bool:
        """Whether there is room for the gaps in heaps that give nothing back to the system."""
        return not self.is_tight and self.budget > _WITH_GAPS * self.peak


@dataclass(frozen=True)
class MemoryModel:
    """The one model of a run's memory. Sizes are in bytes, for the fullest machine."""

    model: Model
    prior: Prior | None
    load: Load
    settings: RunSettings
    resources: ClusterResources
    regional: bool = False
    """Whether `model` is one of several regions. Then each worker solves a region of its own."""
    sharded: bool = False
    """Whether each worker holds a shard of the volume."""

    @property
    def budget(self) -> int:
        return self.resources.memory if self.settings.memory is None else self.settings.memory

    @property
    def least(self) -> int:
        """The bytes that the run needs with no cache."""
        return max(self._solving, self._streaming)

    @property
    def shortfall(self) -> int:
        """The bytes that a machine or a GPU lacks. It is 0 if the run fits."""
        on_gpu = self._gpu.least_memory - self._gpu.memory if self._gpu else 0
        return max(self.least - self.budget, self._driver - self.resources.driver_memory, on_gpu, 0)

    def share_out(self) -> MemoryPlan:
        """Give the cache its part of what the budget leaves, or refuse a run that cannot fit."""
        if self.shortfall:
            raise self._refusal()
        spare, resources, load = self.budget - self._solving, self.resources, self.load
        if self.settings.cache is not None:
            room = min(spare, self.settings.cache)
        elif self.settings.memory is None and not (
            self._gpu or (self.sharded and resources.has_several_nodes)
        ):
            room = min(spare // 2, _USUAL_CACHE)
        else:
            room = spare // 2
        wanted = self._cacheable(resources.workers_per_node)
        if self._gpu:  # the host keeps only what the GPUs cannot
            held = (resources.workers_per_node * size for size in self._gpu.cache)
            wanted = CacheBudget(*(max(a - b, 0) for a, b in zip(wanted, held, strict=True)))
        cache = wanted.within(room)
        # Two points, two estimates, the denoiser's input, and each worker's sum.
        shared = 0 if self.regional or self.sharded else (5 + resources.workers) * self._volume
        optional = self.model.optional_bytes(load.block_frames) * resources.workers_per_node
        if self.sharded:
            optional = int(
                optional * self.model.shardings(resources.workers).kept_volume.largest_share
            )
        optional *= 2 * optional < spare - sum(cache) and not resources.gpu
        return MemoryPlan(
            self.budget,
            max(self._solving + sum(cache) + optional, self._streaming),
            cache,
            wanted.kept - cache.kept,
            max(int(1.2 * shared), _LEAST_OBJECT_STORE),
            int(self._processes[1][0]) + (sum(cache) + optional) // resources.workers_per_node,
            bool(optional),
            self._gpu,
        )

    def _cacheable(self, workers: int) -> CacheBudget:
        """Return the size of so many workers' frames, and of what their blocks keep."""
        load = self.load
        frames = load.frames * workers / (1 if self.regional else max(self.resources.workers, 1))
        kept = math.ceil(load.kept * frames * 4 * self.model.frame_pixels)
        blocks: float = math.ceil(frames / load.block_frames)
        if self.sharded:  # each worker has its part of every block's volume
            blocks = math.ceil(load.frames / load.block_frames) * workers / self.resources.workers
        kept += math.ceil(load.keeps_volume * blocks * self._volume)
        return CacheBudget(math.ceil(frames * load.frame_bytes), kept)

    @functools.cached_property
    def _gpu(self) -> GpuPlan | None:
        """The plan of the fullest GPU, for the operators and priors in plain torch."""
        if not self.resources.gpu:
            return None
        arrays = gpu_arrays(self.model, self.prior, self.load, self.settings)
        workers, wanted = self.resources.workers, self._cacheable(1)
        if self.sharded:
            size = arrays.of_shard(self.model.shardings(workers).volume.largest_share)
        elif workers and not self.regional:
            size = arrays.of_block_worker(workers)
        else:
            size = arrays.of_shard(1)
        return GpuPlan(self.resources.gpu_memory, size, wanted)

    @property
    def _volume(self) -> int:
        return 4 * math.prod(self.model.volume_shape)

    @property
    def _solving(self) -> int:
        others, workers = self._processes
        return int(others + sum(workers))

    @property
    def _driver(self) -> int:
        """The bytes of the driver alone, with what it shares through Ray's object store."""
        holds_volume = not (self.sharded or self.regional)
        volumes = holds_volume * (self._solver + _ACTOR_VOLUMES * self._volume)
        return max(DRIVER_BYTES + int(volumes), self._streaming)

    @functools.cached_property
    def _processes(self) -> tuple[float, list[float]]:
        """The bytes of the driver with its helpers, and of the fullest machine's workers."""
        resources, volume, count = self.resources, self._volume, self.resources.workers_per_node
        if self.sharded:
            return DRIVER_BYTES + RAY_BYTES, sorted(self._shards, reverse=True)[:count]
        threads = resources.threads * (1 if self.regional else count)
        denoiser = self._prior_bytes(volume, threads)
        alone = self._kernels + self._solver + self._blocks + denoiser
        if not resources.workers:
            return 0, [DRIVER_BYTES + alone]
        if self.regional:
            return DRIVER_BYTES + RAY_BYTES, [_ACTOR_BYTES + alone] * count
        has_actor = self.prior is not None and self.settings.traits.denoises
        others = DRIVER_BYTES + RAY_BYTES + self._solver + has_actor * _ACTOR_BYTES + denoiser
        return others, [
            _ACTOR_BYTES + self._kernels + self._blocks + _ACTOR_VOLUMES * volume
        ] * count

    @property
    def _shards(self) -> list[float]:
        """The bytes of each worker that holds a shard."""
        workers, load, volume = self.resources.workers, self.load, self._volume
        shardings = self.model.shardings(workers)
        blocks = self._blocks + _TRANSPOSED_VOLUMES * volume * (
            not load.closed_form and any(self.model.traffic(workers))
        )
        blocks *= max(shardings.padded_frames.largest_share, shardings.kept_volume.largest_share)
        always = _ACTOR_BYTES + _EXCHANGE_BYTES + self._kernels
        always += int(self._solver * shardings.volume.largest_share)
        gathered = _GATHERED_BLOCKS * self._block * (not load.is_linear)
        work, sent = prior_shares(self.model, self.prior, self.settings.traits, workers)
        return [
            always
            + self._prior_bytes(int(share * volume), self.resources.threads)
            # The blocks and the prior take turns.
            + max(blocks + gathered * (rank == workers - 1), sent[rank].sum() + sent[:, rank].sum())
            for rank, share in enumerate(work)
        ]

    @property
    def _solves_on_gpus(self) -> bool:
        return self.resources.gpu and (self.sharded or self.regional or not self.resources.workers)

    @property
    def _kernels(self) -> int:
        if self.resources.gpu:
            return _CUDA_BYTES
        return 0 if self.load.is_linear else _NONLINEAR_KERNELS_BYTES

    def _prior_bytes(self, volume_bytes: int, threads: int) -> float:
        if self.prior is None or self._solves_on_gpus:
            return 0
        return self.prior.working_bytes(volume_bytes, threads)

    @property
    def _block(self) -> int:
        """The size of a block's frames with their margins."""
        return 4 * self.load.block_frames * self.model.frame_pixels

    @property
    def _blocks(self) -> float:
        """What the work on one block takes on the host."""
        if self.resources.gpu:
            return _WORKER_BLOCKS * self._block
        load, quadratic = self.load, LOSSES[self.settings.loss].is_quadratic
        inner = not load.closed_form  # inner iterations back-project into an array of their own
        arrays = _WORKER_BLOCKS + _BLOCKS_PER_KEPT * load.kept + 2 * (not quadratic)
        volumes = inner + 2 * load.keeps_volume + load.volumes_per_thread * self.resources.threads
        own = self.model.working_bytes(self.resources.threads)
        return (arrays + _INNER_BLOCKS * inner) * self._block + volumes * self._volume + own

    @property
    def _solver(self) -> float:
        """What the solver's own volumes take on the host."""
        if self._solves_on_gpus:
            return _HOST_VOLUMES * self._volume
        settings, start = self.settings, self.load.has_start
        batch = _BATCH_VOLUMES * ((settings.warm_start and not start) or settings.residual)
        return (max(settings.traits.volumes, batch) + start + _TEMPORARY_VOLUMES) * self._volume

    @property
    def _streaming(self) -> int:
        planes = thread_count() * _STREAMED_PLANES * self.load.plane_bytes
        return DRIVER_BYTES + planes + self.load.import_bytes

    def shortage(self) -> str:
        """Say what the run needs and what there is, in a sentence."""
        what, workers = "regions" if self.regional else "a volume", self.resources.workers
        limit = "is available" if self.settings.memory is None else "is allowed by --memory"
        shards = f" in shards on {counted(workers, 'worker')}" * self.sharded
        least, budget, where = self.least, self.budget, "a machine"
        if gpu := self._small_gpu:
            least, budget, where, limit = gpu.least_memory, gpu.memory, "a GPU", "is free"
        return (
            f"This needs about {in_bytes(least)} of memory on {where}, for {what} of "
            f"{' × '.join(map(str, self.model.volume_shape))} with margins{shards}, and "
            f"{in_bytes(budget)} {limit}."
        )

    @property
    def _small_gpu(self) -> GpuPlan | None:
        """The plan of the GPUs, if it does not fit."""
        return self._gpu if self._gpu and self._gpu.least_memory > self._gpu.memory else None

    def _refusal(self) -> "TooLargeError":
        less = "use --crop, a smaller --block-size, --bin for CT or ODT, or fewer slices for IDT"
        if self._small_gpu:
            advice = f"Add GPUs, or use --device cpu. To need less, {less}."
            return TooLargeError(f"{self.shortage()} {advice}", self.least)
        if self.least <= self.budget:
            return TooLargeError(
                f"The main process needs about {in_bytes(self._driver)} of memory, and the "
                f"cluster's head, where it runs, has {in_bytes(self.resources.driver_memory)}. "
                f"Give the head more{'' if self.sharded else ', or use --distribute volume'}.",
                self.least,
            )
        remedies, resources = [memory_option(self.least)], self.resources
        one_process = ClusterResources.in_process(self.settings.device)._replace(
            memory=resources.memory
        )
        # On one machine, each worker less saves the memory of its process.
        is_crowded = self.sharded and not resources.has_several_nodes
        fewer = map(resources.limited_to, range(resources.workers - 1, 0, -1) if is_crowded else ())
        others = [replace(self, resources=each) for each in fewer]
        others += [replace(self, resources=one_process, sharded=False)] * bool(resources.workers)
        if fitting := next((each for each in others if not each.shortfall), None):
            remedies.append(f"--workers {fitting.resources.workers}")
        if self.sharded and self.prior and self.prior.tiling == Tiling():
            less = "give the denoiser a halo, without which one worker takes the whole volume"
        elif self.sharded:
            less = f"add machines, or {less}"
        advice = f"It would fit with {' or with '.join(remedies)}. To need less, {less}."
        return TooLargeError(f"{self.shortage()} {advice}", self.least)


class TooLargeError(InputError):
    """The run does not fit in memory. It would in `least_bytes`."""

    def __init__(self, message: str, least_bytes: int = 0) -> None:
        super().__init__(message)
        self.least_bytes = least_bytes


def memory_option(size: int) -> str:
    """Return the option that allows at least so many bytes."""
    return f"--memory {math.ceil(size / 1e7) / 100:g}GB"
