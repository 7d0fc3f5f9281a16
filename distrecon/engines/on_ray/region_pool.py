"""Regions spread over Ray's workers. Each solves one at a time, as a run in process would."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import ray

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.on_ray.actor_group import ActorGroup, open_actor_group, translated_errors
from distrecon.engines.on_ray.actors import take_seat
from distrecon.engines.tasks import Task
from distrecon.errors import WorkerLostError
from distrecon.feedback import Progress, silent
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources

Result = TypeVar("Result")

_POLL_SECONDS = 0.2


class RegionActor:
    """Does a region's task in one thread, and listens for a request to stop in another."""

    def __init__(self, seat: WorkerResources) -> None:
        self._seat, self._stop = seat, Stop()

    def device(self) -> str:
        return str(take_seat(self._seat))

    def work(self, task: Task[Result], plan: Plan) -> Result:
        site = plan.site._replace(gpu=take_seat(self._seat).type == "cuda")
        settings = plan.settings.model_copy(update={"device": None})
        return task(dataclasses.replace(plan, site=site, settings=settings), self._stop, silent)

    def stop(self) -> None:
        self._stop.requested = True


class RayCrew:
    """A `Crew` of actors, each of which takes the next region when it is free."""

    def __init__(self, plan: Plan, troupe: ActorGroup, progress: Progress) -> None:
        self._plan, self._progress = plan, progress
        seats = troupe.seats[: len(plan.jobs)]
        self._actors = [troupe.start(RegionActor, seat, max_concurrency=2) for seat in seats]
        troupe.wait_until_ready()

    def __call__(self, stage: str, tasks: Mapping[int, Task[Result]]) -> list[Result]:
        waiting, idle, total = list(tasks), list(self._actors), len(self._plan.jobs)
        busy: dict[Any, tuple[Any, int]] = {}
        results: dict[int, Result] = {}
        with (stop := Stop()).on_signals(), self._saving_on_failure(busy):
            while waiting or busy:
                while waiting and idle:
                    actor, number = idle.pop(), waiting.pop(0)
                    busy[actor.work.remote(tasks[number], self._plan.of_region(number))] = (
                        actor,
                        number,
                    )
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


@contextlib.contextmanager
def ray_crew(plan: Plan, progress: Progress) -> Iterator[RayCrew]:
    """Start the actors on the Ray that this process is connected to, and end them afterwards."""
    with open_actor_group(plan.site, plan.memory) as troupe:
        yield RayCrew(plan, troupe, progress)
