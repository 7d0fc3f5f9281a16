"""Where the work runs: in this process, or on Ray."""

import contextlib
from collections.abc import Iterator

from distrecon.cpu.recycling import recycling
from distrecon.engines.job import Engine
from distrecon.engines.local import LocalEngine
from distrecon.engines.plan import Plan
from distrecon.engines.ray_session import ray_session


@contextlib.contextmanager
def open_engine(plan: Plan) -> Iterator[Engine]:
    """Start the engine that the settings ask for, and leave nothing running afterwards."""
    settings = plan.settings
    if not settings.on_ray:
        local = LocalEngine(plan.job, plan.device, plan.memory.cache)
        with recycling(), contextlib.closing(local):
            yield local
        return
    with ray_session(settings.cluster, settings.workers or 1, plan.memory.object_store):
        # Ray reads its environment on import, so it is imported only once that is set.
        from distrecon.engines.ray_engine import ray_engine

        with recycling(), ray_engine(plan.job, settings.workers, plan.memory.cache) as engine:
            yield engine
