"""Regions spread over Ray's workers. Each solves one at a time, as a run in process would."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import ray

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.on_ray.actor_group import ActorGroup, translated_errors
from distrecon.engines.on_ray.actors import set_up_process
from distrecon.engines.protocols import RegionTask
from distrecon.errors import WorkerLostError
from distrecon.feedback import Progress, silent
from distrecon.planning.disk import checkpoint_seconds
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources

_POLL_SECONDS = 0.2


class RegionActor:
    """Does a region's task in one thread, and listens for a request to stop in another."""

    def __init__(self, worker: WorkerResources) -> None:
        self._worker, self._stop = worker, Stop()

    def device(self) -> str:
        return str(set_up_process(self._worker))

    def work(self, task: RegionTask, plan: Plan) -> Any:
        return task(plan.on_device(set_up_process(self._worker)), self._stop, silent)

    def stop(self) -> None:
        self._stop.requested = True


class RegionPool:
    """Actors that each take the next region when they are free."""

    def __init__(self, plan: Plan, group: ActorGroup, progress: Progress) -> None:
        self._plan, self._progress = plan, progress
        workers = group.workers[: len(plan.regions)]
        self._actors = [group.start(RegionActor, worker, max_concurrency=2) for worker in workers]
        group.wait_until_ready()

    def run(self, stage: str, tasks: Mapping[int, RegionTask]) -> list[Any]:
        """Do the task of each numbered region, and return the results in that order."""
        waiting, idle, total = list(tasks), list(self._actors), len(self._plan.regions)
        busy: dict[Any, tuple[Any, int]] = {}
        results: dict[int, Any] = {}
        save_seconds = len(idle) * checkpoint_seconds(self._plan)
        with (stop := Stop()).on_signals(save_seconds), self._saving_on_failure(busy):
            while waiting or busy:
                while waiting and idle:
                    actor, number = idle.pop(), waiting.pop(0)
                    plan = self._plan.of_region(number)
                    busy[actor.work.remote(tasks[number], plan)] = actor, number
                for reply in ray.wait(list(busy), timeout=_POLL_SECONDS)[0]:
                    actor, number = busy.pop(reply)
                    results[number] = ray.get(reply)
                    idle.append(actor)
                self._progress(stage, total - len(tasks) + len(results), total)
                if stop.requested:
                    raise StoppedError
        return [results[number] for number in tasks]

    @contextlib.contextmanager
    def _saving_on_failure(self, busy: Mapping[Any, tuple[Any, int]]) -> Iterator[None]:
        """On a signal or a loss, let the busy actors write their checkpoints."""
        try:
            with translated_errors():
                yield
        except (StoppedError, WorkerLostError):
            for actor, _ in busy.values():
                actor.stop.remote()
            ray.wait(list(busy), num_returns=len(busy))
            raise
