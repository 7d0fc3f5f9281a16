"""How a batch's workers share their machines."""

from typing import Any

from distrecon.engines.launch import SCAN_OBJECT_STORE_BYTES
from distrecon.errors import InputError
from distrecon.feedback import counted, in_bytes
from distrecon.planning.memory_model import DRIVER_BYTES, RAY_BYTES
from distrecon.planning.resources import ClusterResources
from distrecon.settings import Settings
from distrecon.settings.values import IN_PYTHON

_SHARED_BYTES = DRIVER_BYTES + RAY_BYTES + SCAN_OBJECT_STORE_BYTES


def with_absolute_paths(settings: Settings) -> Settings:
    """Return settings that mean the same in a worker, which has another working directory."""
    paths: dict[str, Any] = {"weights": settings.weights.absolute()} if settings.weights else {}
    paths |= {key: name for key, name in settings.volume_names.items() if name != IN_PYTHON}
    return settings.model_copy(update=paths)


def worker_settings(settings: Settings, resources: ClusterResources) -> Settings:
    """Return the settings of a run that has one worker to itself, with that worker's memory."""
    if not resources.workers:
        return settings
    budget = resources.memory if settings.memory is None else settings.memory
    workers = resources.workers_per_node
    if (share := (budget - _SHARED_BYTES) // workers) < DRIVER_BYTES:
        least = _SHARED_BYTES + workers * DRIVER_BYTES
        raise InputError(
            f"A batch with {counted(workers, 'worker')} on a machine needs over {in_bytes(least)} "
            f"there, and has {in_bytes(budget)}. Give more --memory or fewer --workers; with "
            "--workers 0 the scans run in turn, without Ray."
        )
    own: dict[str, Any] = {"workers": 0, "cluster": None, "distribute": "auto", "memory": share}
    own["cache"] = settings.cache and settings.cache // workers
    own["device"] = None if resources.gpu else "cpu"
    return settings.model_copy(update=own)


def explain_share(message: str, own: Settings, given: Settings) -> str:
    """Add to a scan's error about its memory that this was only a worker's share."""
    if own.memory == given.memory or "--memory" not in message:
        return message
    return (
        f"{message} In this batch each worker has {in_bytes(own.memory or 0)}, so fewer --workers "
        "would give it more."
    )
