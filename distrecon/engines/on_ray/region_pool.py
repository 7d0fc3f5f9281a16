"""Regions spread over Ray's workers. Each solves one at a time, as a run in process would."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import ray

from distrecon.engines.callbacks import IN_DRIVER
from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.on_ray.actor_group import ActorGroup, translated_errors
from distrecon.engines.on_ray.actors import set_up_process
from distrecon.engines.on_ray.driver_requests import DriverRequests
from distrecon.engines.protocols import RegionTask
from distrecon.errors import WorkerLostError
from distrecon.feedback import Progress, silent
from distrecon.planning.disk import checkpoint_seconds
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources

_POLL_SECONDS = 0.2


class RegionActor(DriverRequests):
    """Does a region's task in one thread, and speaks to the driver in others."""

    def __init__(self, worker: WorkerResources) -> None:
        super().__init__()
        self._worker, self._stop = worker, Stop()

    def device(self) -> str:
        return str(set_up_process(self._worker))

    def work(self, task: RegionTask, plan: Plan) -> Any:
        IN_DRIVER.set(self._in_driver)
        return task(plan.on_device(set_up_process(self._worker)), self._stop, silent)

    def stop(self) -> None:
        self._stop.requested = True


class RegionPool:
    """Actors that each take the next region when they are free."""

    def __init__(self, plan: Plan, group: ActorGroup, progress: Progress) -> None:
        self._plan, self._progress = plan, progress
        workers = group.workers[: len(plan.regions)]
        self._actors = [group.start(RegionActor, worker, max_concurrency=3) for worker in workers]
        group.wait_until_ready()
        self._asking = {actor.next_request.remote(): actor for actor in self._actors}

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
                for reply in self._finished(busy):
                    actor, number = busy.pop(reply)
                    results[number] = ray.get(reply)
                    idle.append(actor)
                self._progress(stage, total - len(tasks) + len(results), total)
                if stop.requested:
                    raise StoppedError
        return [results[number] for number in tasks]

    def _finished(self, busy: Mapping[Any, tuple[Any, int]]) -> list[Any]:
        """Wait a little, answer a busy actor's request if one comes, and return what has ended."""
        working = [actor for actor, _ in busy.values()]
        asking = [reply for reply, actor in self._asking.items() if actor in working]
        done = ray.wait([*busy, *asking], timeout=_POLL_SECONDS)[0]
        for reply in set(done).intersection(asking):
            actor = self._asking.pop(reply)
            self._asking[actor.next_request.remote(ray.get(reply)(self._progress))] = actor
        return [reply for reply in done if reply in busy]

    @contextlib.contextmanager
    def _saving_on_failure(self, busy: Mapping[Any, tuple[Any, int]]) -> Iterator[None]:
        """On a signal or a loss, let the busy actors write their checkpoints."""
        try:
            with translated_errors():
                yield
        except (StoppedError, WorkerLostError):
            for actor, _ in busy.values():
                actor.stop.remote()
            waiting = dict(busy)
            while waiting:
                with contextlib.suppress(WorkerLostError), translated_errors():
                    for reply in self._finished(waiting):
                        del waiting[reply]
            raise
