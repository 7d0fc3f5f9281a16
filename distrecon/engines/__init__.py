"""Where the work runs: in this process, or on Ray."""

import contextlib
from collections.abc import Iterator, Sequence

from distrecon.engines.local import local_engine
from distrecon.engines.on_ray.session import connected_ray, embedded_ray, is_connected
from distrecon.engines.protocols import Engine
from distrecon.feedback import Notes
from distrecon.numerics.recycling import recycling
from distrecon.planning.plan import Plan
from distrecon.planning.resources import ClusterResources, this_machine
from distrecon.settings import Method


@contextlib.contextmanager
def open_site(
    settings: Method, notes: Notes, readable: Sequence[str] = (), writable: str | None = None
) -> Iterator[ClusterResources]:
    """Look at the machines that will do the work, and stay connected to their cluster if any.

    Every node must have this version, see the files in `readable`, and share the folder `writable`.
    """
    if not settings.on_ray:
        yield ClusterResources.in_process()
    elif not (settings.cluster or is_connected()):
        yield ClusterResources.on([this_machine(settings.workers)], settings, notes)
    else:
        with connected_ray(settings.cluster):
            from distrecon.engines.on_ray.nodes import checked_nodes

            yield ClusterResources.on(checked_nodes(readable, writable), settings, notes)


def ray_for(plan: Plan) -> contextlib.AbstractContextManager[None]:
    """Run a private Ray, if the plan needs one and none is connected."""
    if not plan.site.workers or is_connected():
        return contextlib.nullcontext()
    machine = this_machine(plan.site.workers)
    return embedded_ray(machine.cores, plan.memory.object_store, machine.gpus)


@contextlib.contextmanager
def open_engine(plan: Plan) -> Iterator[Engine]:
    """Start the engine for a plan of one region, and leave nothing running afterwards."""
    if not plan.site.workers:
        with local_engine(plan.job, plan.device, plan.memory.cache) as local:
            yield local
        return
    with ray_for(plan):
        from distrecon.engines.on_ray.block_engine import ray_engine

        with recycling(), ray_engine(plan.job, plan.site, plan.memory) as engine:
            yield engine
