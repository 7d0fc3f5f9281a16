"""Whole scans spread over Ray's workers. Each runs one at a time, as a single process would."""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import ray

from distrecon.engines.interrupts import SCAN_STOP, Stop, StoppedError
from distrecon.engines.on_ray.actor_group import ActorGroup, translated_errors
from distrecon.engines.on_ray.actors import set_up_process
from distrecon.errors import RunError, WorkerLostError, first_line
from distrecon.feedback import Progress, logger
from distrecon.numerics import devices
from distrecon.planning.resources import WorkerResources

ScanTask = Callable[[Progress], Any]

_POLL_SECONDS = 0.2
_MOST_LOSSES = 2  # of one scan's workers; a scan that kills them must not hold up the others
_SAVE_SECONDS = 60  # for a checkpoint, whose size only the worker knows


class ScanActor:
    """Runs a scan in one thread, and hears the driver's request to stop in another."""

    def __init__(self, worker: WorkerResources) -> None:
        self._worker, self._stop = worker, Stop()

    def device(self) -> str:
        return str(set_up_process(self._worker))

    def work(self, task: ScanTask) -> Any:
        device = set_up_process(self._worker)
        SCAN_STOP.set(self._stop)
        result = task(self._end_if_asked)
        try:
            devices.wait_for(device)
        except RuntimeError as error:  # every later scan in this process would fail too
            cause = first_line(error)
            raise WorkerLostError(f"A worker was lost to a fault of its GPU ({cause}).") from error
        return result

    def stop(self) -> None:
        self._stop.requested = True

    def _end_if_asked(self, stage: str, done: int, total: int | None, /) -> None:
        if self._stop.requested and not self._stop.is_awaited:  # or a checkpoint comes first
            raise StoppedError


class _Call(NamedTuple):
    """What the driver is waiting for."""

    actor: Any
    worker: WorkerResources
    scan: str | None = None
    """The name of the scan, or None while the actor starts."""


class ScanPool:
    """Actors that each take the next scan when they are free. One that is lost is replaced."""

    def __init__(
        self, group: ActorGroup, tasks: Mapping[str, ScanTask], finish: Callable[[str, Any], None]
    ) -> None:
        self._group, self._tasks, self._finish = group, tasks, finish
        self._waiting, self._losses = list(tasks), Counter[str]()
        self._calls: dict[Any, _Call] = {}
        self._idle: list[_Call] = []

    def run(self) -> None:
        """Do all tasks. After a signal, the scans that have begun write their checkpoints."""
        for worker in self._group.workers:
            self._start(worker)
        self._group.wait_until_ready()
        with (stop := Stop()).on_signals(_SAVE_SECONDS):
            while self._running or (self._waiting and self._calls):
                if stop.requested:
                    self._stop_all()
                    raise StoppedError
                for reply in ray.wait(list(self._calls), timeout=_POLL_SECONDS)[0]:
                    self._take(reply)
                while self._waiting and self._idle:
                    call = self._idle.pop()._replace(scan=(scan := self._waiting.pop(0)))
                    self._calls[call.actor.work.remote(self._tasks[scan])] = call
        for scan in self._waiting:
            self._finish(scan, RunError("No worker is left for it. Run the batch again."))

    @property
    def _running(self) -> dict[Any, _Call]:
        return {reply: call for reply, call in self._calls.items() if call.scan is not None}

    def _start(self, worker: WorkerResources) -> None:
        actor = self._group.start(ScanActor, worker, max_concurrency=2)
        self._calls[actor.device.remote()] = _Call(actor, worker)

    def _take(self, reply: Any) -> None:
        call = self._calls.pop(reply)
        try:
            with translated_errors():
                result = ray.get(reply)
        except WorkerLostError as error:
            if call.scan is not None:  # otherwise its node is gone, and the others carry on
                self._retry(call.scan, error)
                ray.kill(call.actor)
                self._start(call.worker)
            return
        except RunError as error:
            result = error
        self._idle.append(call)
        if call.scan is not None:
            self._finish(call.scan, result)

    def _retry(self, scan: str, loss: WorkerLostError) -> None:
        self._losses[scan] += 1
        if self._losses[scan] < _MOST_LOSSES:
            logger.warning(f"{scan}: {loss} The scan is tried again.")
            self._waiting.insert(0, scan)
        else:
            remedy = "If workers run out of memory, give fewer --workers or a lower --memory."
            self._finish(scan, RunError(f"{loss} So was the one before it. {remedy}"))

    def _stop_all(self) -> None:
        for call in self._running.values():
            call.actor.stop.remote()
        while running := self._running:
            for reply in ray.wait(list(running), timeout=_POLL_SECONDS)[0]:
                scan = str(self._calls.pop(reply).scan)
                with contextlib.suppress(StoppedError, RunError), translated_errors():
                    self._finish(scan, ray.get(reply))
