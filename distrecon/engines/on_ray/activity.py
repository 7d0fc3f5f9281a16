"""Tell whether a node's Ray processes still run. It imports little, for it runs on every node.

Ray's own threads use a little processor time in every second, however slow the work beside them
is. So a process whose processor time stands still has stopped.
"""

import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import psutil

_MARK = "DISTRECON_WORKER"
_PROCESS_CLOCK = 2  # Linux's CPUCLOCK_SCHED, which counts in nanoseconds


class Activity(NamedTuple):
    """The processor time of a node's processes."""

    services: dict[str, float]
    """That of the raylet and of all else without which the node cannot go on, by process id."""
    workers: dict[str, float]
    """That of each worker that bears a mark, by its name."""


def worker_mark(name: str) -> dict[str, str]:
    """Return the environment by which a `NodeMonitor` knows a worker, from its start on."""
    return {_MARK: name, "SPT_NOENV": "1"}  # or the worker's title would overwrite its mark


class NodeMonitor:
    """Looks at the processes of the Ray node that it runs on."""

    def __init__(self, node: str, services: Sequence[psutil.Process] = ()) -> None:
        """`services` are further processes without which the node cannot go on."""
        flag, listed = f"--node_id={node}", psutil.process_iter(["name"])
        raylets = (each for each in listed if each.info["name"] == "raylet")
        self._raylets = [each for each in raylets if flag in _arguments(each)]
        self._services = {str(each.pid): each for each in (*self._raylets, *services)}

    def activity(self) -> Activity:
        return Activity(processor_seconds(self._services), processor_seconds(self._workers()))

    def kill(self, name: str) -> None:
        """End a worker. Ray cannot end one that has stopped, and would keep its cores for it."""
        if (worker := self._workers().get(name)) is not None:
            with contextlib.suppress(psutil.Error):
                worker.kill()

    def _workers(self) -> dict[str, psutil.Process]:
        workers = {}
        with contextlib.suppress(psutil.Error):
            for child in (child for raylet in self._raylets for child in raylet.children()):
                with contextlib.suppress(psutil.Error):
                    if name := child.environ().get(_MARK):
                        workers[name] = child
        return workers


def processor_seconds(processes: Mapping[str, psutil.Process]) -> dict[str, float]:
    """Return the processor time of each process that has not ended."""
    seconds = {}
    for name, process in processes.items():
        with contextlib.suppress(psutil.Error):
            if process.status() != psutil.STATUS_ZOMBIE:
                seconds[name] = _seconds_of(process)
    return seconds


def _seconds_of(process: psutil.Process) -> float:
    try:
        return time.clock_gettime(~process.pid << 3 | _PROCESS_CLOCK)
    except OSError:
        return float(sum(process.cpu_times()[:2]))


def _arguments(process: psutil.Process) -> list[str]:
    try:
        return list(process.cmdline())
    except psutil.Error:
        return []
