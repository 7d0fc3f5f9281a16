"""How much memory a run will take."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from distrecon.errors import InputError
from distrecon.feedback import in_bytes
from distrecon.losses import LOSSES
from distrecon.physics.protocols import Model
from distrecon.priors.protocols import Prior
from distrecon.settings import Method

# Processes before any data: Python with torch and Numba, and Ray's own.
_DRIVER_BYTES = 550 * 10**6
_ACTOR_BYTES = 300 * 10**6
_RAY_BYTES = 400 * 10**6
_LEAST_OBJECT_STORE = 100 * 2**20
_USUAL_CACHE = 300 * 10**6  # the system's own cache serves the rest almost as fast

# Arrays that are alive at once, in volumes.
_ACTOR_VOLUMES = 3.0  # its sum, and its share of the object store
_BATCH_VOLUMES = 10.0  # for a warm start or a residual
# In blocks of frames with their margins: two that were read, the prediction and its spectra.
_WORKER_BLOCKS = 4.5
_BLOCKS_PER_KEPT = 2.5


class Load(NamedTuple):
    """The size of a job's data."""

    block_frames: int = 1
    frames: int = 0
    frame_bytes: int = 0
    """Without margins."""
    kept: int = 0
    """How many arrays the size of its frames each block keeps between iterations."""


class Room(NamedTuple):
    """Bytes that workers may spend on holding things."""

    frames: int = 0
    kept: int = 0
    """What blocks keep beyond this goes to disk."""

    def share(self, workers: int) -> "Room":
        """Return one worker's."""
        return Room(self.frames // workers, self.kept // workers)


@dataclass(frozen=True)
class MemoryPlan:
    """Sizes in bytes."""

    budget: int
    working: int
    """The expected peak of all processes on this machine, without the cache."""
    cache: Room
    spilled: int
    object_store: int


def plan_memory(model: Model, prior: Prior | None, load: Load, settings: Method) -> MemoryPlan:
    """Share the budget out, or refuse a job that cannot fit in it."""
    volume, frame = 4 * math.prod(model.volume_shape), 4 * model.frame_pixels
    arrays = _WORKER_BLOCKS + _BLOCKS_PER_KEPT * load.kept
    blocks = (arrays + 2 * (not LOSSES[settings.loss].is_quadratic)) * load.block_frames * frame
    denoiser = 0 if prior is None else prior.working_bytes(volume, torch.get_num_threads())
    batch = _BATCH_VOLUMES * (settings.warm_start or settings.residual)
    working = _DRIVER_BYTES + max(settings.traits.volumes, batch) * volume
    # Two points, two estimates, the denoiser's input, and each worker's sum.
    shared = (5 + (settings.workers or 0)) * volume
    if not settings.on_ray:
        working += blocks + denoiser
    elif settings.workers and not settings.cluster:
        working += (
            _RAY_BYTES
            + _ACTOR_BYTES
            + denoiser
            + settings.workers * (_ACTOR_BYTES + blocks + _ACTOR_VOLUMES * volume)
        )

    budget = available_memory() if settings.memory is None else settings.memory
    if working > budget:
        limit = "is available" if settings.memory is None else "is allowed by --memory"
        raise InputError(
            f"This needs about {in_bytes(working)} of memory, for a volume of "
            f"{' × '.join(map(str, model.volume_shape))} with its margins, and {in_bytes(budget)} "
            f"{limit}. Use --crop, fewer slices in z_um, a smaller --block-size or fewer --workers."
        )
    spare = int(budget - working)
    if settings.cache is not None:
        room = min(spare, settings.cache)
    else:
        room = min(spare // 2, _USUAL_CACHE) if settings.memory is None else spare // 2
    # What blocks keep comes first, because on disk it is written as well as read.
    to_keep = load.kept * load.frames * frame
    kept = min(room, to_keep)
    cache = Room(min(room - kept, load.frames * load.frame_bytes), kept)
    object_store = max(int(1.2 * shared), _LEAST_OBJECT_STORE)
    return MemoryPlan(budget, int(working), cache, to_keep - kept, object_store)


def available_memory() -> int:
    """Return what this process holds or could get, within a container's limit if there is one."""
    available = int(psutil.virtual_memory().available + psutil.Process().memory_info().rss)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            available = min(available, int(Path(limit).read_text()))
    return available
