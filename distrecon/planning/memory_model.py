"""How much memory a run will take."""

import dataclasses
import math
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.feedback import in_bytes
from distrecon.io.streaming import thread_count
from distrecon.losses import LOSSES
from distrecon.operators.protocols import Model
from distrecon.planning.resources import ClusterResources
from distrecon.priors.protocols import Prior
from distrecon.settings import RunSettings

# Processes before any data: Python with torch and Numba, and Ray's own.
_DRIVER_BYTES = 550 * 10**6
_ACTOR_BYTES = 300 * 10**6
_RAY_BYTES = 400 * 10**6
_HEAPS_BYTES = 500 * 10**6  # what the heaps of a process's threads can hoard
_LEAST_OBJECT_STORE = 100 * 2**20
_USUAL_CACHE = 300 * 10**6  # the system's own cache serves the rest almost as fast

# Arrays that are alive at once, in volumes.
_TEMPORARY_VOLUMES = 1.0  # temporary arrays of a slice or a frame, and what the heap keeps of them
_ACTOR_VOLUMES = 3.0  # its sum, and its share of the object store
_BATCH_VOLUMES = 10.0  # for a warm start or a residual
# In blocks of frames with their margins: two that were read, the prediction and its spectra.
_WORKER_BLOCKS = 4.5
_BLOCKS_PER_KEPT = 2.5
_INNER_BLOCKS = 8.0
_STREAMED_PLANES = 8  # whole frames or slices for each thread, in the import and the output


class Load(NamedTuple):
    """The size of a region's data, and of what its blocks keep."""

    block_frames: int = 1
    frames: int = 0
    frame_bytes: int = 0
    """The size of one frame, without margins."""
    kept: int = 0
    """How many arrays the size of its frames each block keeps between iterations."""
    plane_bytes: int = 0
    """The size of a whole frame, as the import and the output hold it."""
    closed_form: bool = True
    """Whether a block's proximal map has a closed form, and so needs no inner iterations."""
    has_start: bool = False
    """Whether the solver starts from a volume that is made beforehand, and holds on to it."""
    keeps_volume: bool = False
    """Whether each block also keeps an array of the volume's size."""
    volumes_per_thread: float = 0.0
    """What an operator holds while it works."""


class CacheBudget(NamedTuple):
    """The bytes that workers may spend on frames, and on what blocks keep."""

    frames: int = 0
    kept: int = 0
    """The room for what blocks keep between iterations. The rest of that goes to disk."""

    def share(self, workers: int) -> "CacheBudget":
        """Return one worker's share of the budget."""
        return CacheBudget(self.frames // workers, self.kept // workers)


@dataclasses.dataclass(frozen=True)
class MemoryPlan:
    """How a run's memory is shared out. Sizes are in bytes, for the fullest machine."""

    budget: int
    peak: int
    """The most that all processes on the machine hold together, with the cache."""
    cache: CacheBudget
    spilled: int
    """What blocks keep on disk, because the cache has no room for it."""
    object_store: int

    @property
    def is_tight(self) -> bool:
        """Whether each Ray worker must keep to one heap, which costs some speed."""
        return self.budget - self.peak < _HEAPS_BYTES


@dataclasses.dataclass(frozen=True)
class MemoryModel:
    """The one model of a run's memory. Sizes are in bytes, for the fullest machine."""

    model: Model
    prior: Prior | None
    load: Load
    settings: RunSettings
    resources: ClusterResources
    regional: bool = False
    """Whether `model` is one of several regions. Then each worker solves a region of its own."""

    @property
    def budget(self) -> int:
        return self.resources.memory if self.settings.memory is None else self.settings.memory

    @property
    def least(self) -> int:
        """The bytes that the run needs with no cache."""
        return max(self._solving, self._streaming)

    def share_out(self) -> MemoryPlan:
        """Give the cache its part of what the budget leaves, or refuse a run that cannot fit."""
        if self.least > self.budget:
            raise self._refusal()
        spare, resources, load = self.budget - self._solving, self.resources, self.load
        if self.settings.cache is not None:
            room = min(spare, self.settings.cache)
        else:
            room = min(spare // 2, _USUAL_CACHE) if self.settings.memory is None else spare // 2
        frames = (
            load.frames
            * resources.workers_per_node
            / (1 if self.regional else max(resources.workers, 1))
        )
        # What blocks keep comes first, because on disk it is written as well as read.
        to_keep = math.ceil(load.kept * frames * 4 * self.model.frame_pixels)
        to_keep += load.keeps_volume * math.ceil(frames / load.block_frames) * self._volume
        kept = min(room, to_keep)
        cache = CacheBudget(min(room - kept, math.ceil(frames * load.frame_bytes)), kept)
        # Two points, two estimates, the denoiser's input, and each worker's sum.
        shared = 0 if self.regional else (5 + resources.workers) * self._volume
        return MemoryPlan(
            self.budget,
            max(self._solving + sum(cache), self._streaming),
            cache,
            to_keep - kept,
            max(int(1.2 * shared), _LEAST_OBJECT_STORE),
        )

    @property
    def _volume(self) -> int:
        return 4 * math.prod(self.model.volume_shape)

    @property
    def _solving(self) -> int:
        settings, resources, volume = self.settings, self.resources, self._volume
        inner, quadratic = not self.load.closed_form, LOSSES[settings.loss].is_quadratic
        arrays = _WORKER_BLOCKS + _BLOCKS_PER_KEPT * self.load.kept + 2 * (not quadratic)
        blocks = (
            (arrays + _INNER_BLOCKS * inner) * self.load.block_frames * 4 * self.model.frame_pixels
        )
        blocks += inner * volume  # they back-project into an array of their own
        blocks += (
            2 * self.load.keeps_volume + self.load.volumes_per_thread * resources.threads
        ) * volume
        start = self.load.has_start
        batch = _BATCH_VOLUMES * ((settings.warm_start and not start) or settings.residual)
        solver = (max(settings.traits.volumes, batch) + start + _TEMPORARY_VOLUMES) * volume
        threads = resources.threads * (1 if self.regional else resources.workers_per_node)
        denoiser = 0 if self.prior is None else self.prior.working_bytes(volume, threads)
        if not resources.workers:
            return int(_DRIVER_BYTES + solver + blocks + denoiser)
        if self.regional:
            actors = resources.workers_per_node * (_ACTOR_BYTES + solver + blocks + denoiser)
        else:
            actors = resources.workers_per_node * (_ACTOR_BYTES + blocks + _ACTOR_VOLUMES * volume)
            has_actor = self.prior is not None and settings.traits.denoises
            actors += solver + has_actor * _ACTOR_BYTES + denoiser
        return int(_DRIVER_BYTES + _RAY_BYTES + actors)

    @property
    def _streaming(self) -> int:
        return _DRIVER_BYTES + thread_count() * _STREAMED_PLANES * self.load.plane_bytes

    def _refusal(self) -> InputError:
        limit = "is available" if self.settings.memory is None else "is allowed by --memory"
        remedies = [f"--memory {math.ceil(self.least / 1e7) / 100:g}GB"]
        alone = dataclasses.replace(
            self, resources=ClusterResources.in_process()._replace(memory=self.resources.memory)
        )
        if self.resources.workers and alone.least <= self.budget:
            remedies.append("--workers 0")
        return InputError(
            f"This needs about {in_bytes(self.least)} of memory, for "
            f"{'regions' if self.regional else 'a volume'} of "
            f"{' × '.join(map(str, self.model.volume_shape))} with margins, and "
            f"{in_bytes(self.budget)} {limit}. It would fit with {' or with '.join(remedies)}. To "
            "need less, use --crop, a smaller --block-size, --bin for CT or ODT, or fewer slices "
            "in z_um for IDT."
        )
