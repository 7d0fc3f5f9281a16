"""Find the machines, and start an engine or a pool of workers on them.

Ray reads its environment on import, so its modules are imported only once a session is open.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch

from distrecon.engines.interrupts import local_stop
from distrecon.engines.local import LocalEngine
from distrecon.engines.on_ray.session import connected_ray, embedded_ray, is_connected
from distrecon.engines.protocols import (
    Engine,
    Recall,
    RegionTask,
    RunTasks,
    SolverHost,
    recall_nothing,
)
from distrecon.engines.shard import ShardEngine
from distrecon.feedback import Notes, Progress
from distrecon.numerics import arrays
from distrecon.numerics.communicator import Communicator
from distrecon.planning.distribution import on_remaining_workers
from distrecon.planning.limits import available_memory
from distrecon.planning.plan import Plan
from distrecon.planning.resources import ClusterResources, own_cores, this_machine
from distrecon.settings.runs import RunSettings

SCAN_OBJECT_STORE_BYTES = 100 * 10**6
"""Ray's object store in a batch, which passes only settings and summaries."""


@contextlib.contextmanager
def open_machines(
    settings: RunSettings, notes: Notes, readable: Sequence[str] = (), writable: str | None = None
) -> Iterator[ClusterResources]:
    """Look at the machines that will do the work, and stay connected to their cluster if any.

    Every node must have this version, see the files in `readable`, and share the folder `writable`.
    """
    if not settings.on_ray:
        yield ClusterResources.in_process(settings.device)
    elif not (settings.cluster or is_connected()):
        yield ClusterResources.on([this_machine(settings.workers)], settings, notes)
    else:
        with connected_ray(settings.cluster):
            from distrecon.engines.on_ray.nodes import checked_nodes, own_node

            nodes, here = checked_nodes(readable, writable, notes), own_node()
            resources = ClusterResources.on(nodes, settings, notes)
            if all(worker.node != here for worker in resources.place(nodes)):
                resources = resources._replace(driver_memory=available_memory())
            with own_cores(most=next((node.cores for node in nodes if node.id == here), None)):
                yield resources


def private_ray(plan: Plan) -> contextlib.AbstractContextManager[None]:
    """Run a private Ray, if the plan needs workers and no cluster is connected."""
    return _private_ray(plan.resources.workers, plan.memory.object_store)


def _private_ray(workers: int, object_store_bytes: int) -> contextlib.AbstractContextManager[None]:
    if not workers or is_connected():
        return contextlib.nullcontext()
    machine = this_machine(workers)
    return embedded_ray(machine.cores, object_store_bytes, machine.gpus)


def run_scans_on_workers(
    resources: ClusterResources,
    tasks: Mapping[str, Callable[[Progress], Any]],
    finish: Callable[[str, Any], None],
) -> None:
    """Give each free worker the next task, which runs a whole scan as one process would.

    `finish(name, result)` is called as each ends. If the task could not be done, it gets the
    `RunError` in place of a result.
    """
    with _private_ray(resources.workers, SCAN_OBJECT_STORE_BYTES):
        from distrecon.engines.on_ray.actor_group import open_group_on
        from distrecon.engines.on_ray.scan_pool import ScanPool

        with open_group_on(resources) as group:
            ScanPool(group, tasks, finish).run()


def run_on_connected_workers(
    resources: ClusterResources, function: Callable[[Communicator, torch.device], Any]
) -> list[Any]:
    """Connect the workers as shards are connected, and return what the function gives on each."""
    with _private_ray(resources.workers, SCAN_OBJECT_STORE_BYTES):
        import ray

        from distrecon.engines.on_ray.actor_group import open_group_on
        from distrecon.engines.on_ray.shard_group import connected_actors

        with open_group_on(resources) as group:
            return list(ray.get([actor.call.remote(function) for actor in connected_actors(group)]))


@contextlib.contextmanager
def open_engine(plan: Plan, recall: Recall = recall_nothing) -> Iterator[Engine]:
    """Start the engine for a plan of one region. Its workers, if any, need a running Ray."""
    arrays.return_freed_memory()
    if not plan.resources.workers:
        given = plan, plan.device, plan.memory.cache, recall
        with contextlib.closing(
            (ShardEngine if plan.is_sharded else LocalEngine)(*given)
        ) as engine:
            yield engine
        return
    from distrecon.engines.on_ray.actor_group import open_actor_group
    from distrecon.engines.on_ray.block_engine import BlockEngine

    with open_actor_group(plan) as group:
        yield BlockEngine(plan, group, recall)


@contextlib.contextmanager
def open_solver_host(plan: Plan) -> Iterator[SolverHost]:
    """Start a sharded plan's workers. The loop of any other plan runs in this process."""
    if not plan.is_sharded:
        yield SolverHost(lambda task, progress: task(plan, local_stop(), progress))
        return
    from distrecon.engines.on_ray.actor_group import open_actor_group
    from distrecon.engines.on_ray.shard_group import ShardGroup

    with open_actor_group(plan) as group:
        shards = ShardGroup(on_remaining_workers(plan, group.workers), group)
        yield SolverHost(shards.run, shards.map)


@contextlib.contextmanager
def open_region_pool(plan: Plan, progress: Progress) -> Iterator[RunTasks]:
    """Start the workers that take whole regions: Ray's actors, or else this process alone.

    Shards take each task together, and so one after the other.
    """

    def run_in_turn(
        run: Callable[[int, RegionTask, Progress], Any], stage: str, tasks: Mapping[int, RegionTask]
    ) -> list[Any]:
        results: list[Any] = []

        def report(*_: object) -> None:
            progress(stage, len(plan.regions) - len(tasks) + len(results), len(plan.regions))

        for number, task in tasks.items():
            results.append(run(number, task, report))
        report()
        return results

    if not plan.resources.workers:
        yield functools.partial(
            run_in_turn, lambda n, task, p: task(plan.of_region(n), local_stop(), p)
        )
        return
    if plan.is_sharded:
        with open_solver_host(plan) as host:
            yield functools.partial(run_in_turn, lambda _, task, report: host.run(task, report))
        return
    from distrecon.engines.on_ray.actor_group import open_actor_group
    from distrecon.engines.on_ray.region_pool import RegionPool

    with open_actor_group(plan) as group:
        yield RegionPool(plan, group, progress).run
