"""How much memory a run will take."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import psutil

from distrecon.errors import InputError
from distrecon.feedback import in_bytes
from distrecon.physics.protocols import Model
from distrecon.settings import Settings

# Processes before any data: Python with torch and Numba, and Ray's own.
_DRIVER_BYTES = 550 * 10**6
_ACTOR_BYTES = 300 * 10**6
_RAY_BYTES = 400 * 10**6
_LEAST_OBJECT_STORE = 100 * 2**20

# Arrays that are alive at once, in volumes.
_DRIVER_VOLUMES = 7.0
_ACTOR_VOLUMES = 3.0  # its sum, and its share of the object store
_PRIOR_VOLUMES = 3.6  # TV's dual variable, with halos
# In blocks of frames with their margins: two that were read, the prediction and its spectra.
_WORKER_BLOCKS = 4.5


@dataclass(frozen=True)
class MemoryPlan:
    """Sizes in bytes."""

    budget: int
    working: int
    """The expected peak of all processes on this machine, without the cache."""
    cache: int
    object_store: int


def plan_memory(model: Model, block_frames: int, data_bytes: int, settings: Settings) -> MemoryPlan:
    """Share the budget out, or refuse a job that cannot fit in it."""
    volume = 4 * math.prod(model.volume_shape)
    blocks = _WORKER_BLOCKS * block_frames * 4 * math.prod(model.volume_shape[2:])
    prior = _PRIOR_VOLUMES * volume * (settings.prior != "none")
    working = _DRIVER_BYTES + _DRIVER_VOLUMES * volume
    # Two points, two estimates, the denoiser's input, and each worker's sum.
    shared = (5 + (settings.workers or 0)) * volume
    if not settings.on_ray:
        working += blocks + prior
    elif settings.workers and not settings.cluster:
        working += (
            _RAY_BYTES
            + _ACTOR_BYTES
            + prior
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
    cache = min(data_bytes, spare // 2 if settings.cache is None else min(spare, settings.cache))
    return MemoryPlan(budget, int(working), cache, max(int(1.2 * shared), _LEAST_OBJECT_STORE))


def available_memory() -> int:
    """Return what this process holds or could get, within a container's limit if there is one."""
    available = int(psutil.virtual_memory().available + psutil.Process().memory_info().rss)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            available = min(available, int(Path(limit).read_text()))
    return available
