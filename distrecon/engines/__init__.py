"""Where the work runs: in this process, or on Ray."""

import contextlib
from collections.abc import Iterator

from distrecon.cpu.recycling import recycling
from distrecon.engines.job import Engine
from distrecon.engines.local import LocalEngine
from distrecon.engines.planner import Plan
from distrecon.engines.ray_session import ray_session
from distrecon.settings import Settings


@contextlib.contextmanager
def open_engine(plan: Plan, settings: Settings) -> Iterator[Engine]:
    """Start the engine that the settings ask for, and leave nothing running afterwards."""
    if not settings.on_ray:
        with recycling():
            yield LocalEngine(plan.job, plan.device, plan.memory.cache)
        return
    with ray_session(settings.cluster, settings.workers or 1, plan.memory.object_store):
        # Ray reads its environment on import, so it is imported only once that is set.
        from distrecon.engines.ray_engine import ray_engine

        with recycling(), ray_engine(plan.job, settings.workers, plan.memory.cache) as engine:
            yield engine
