"""Shards as threads of this process, which run the code of Ray's shard actors without Ray."""

import contextlib
import functools
import queue
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import torch

from distrecon.engines import launch
from distrecon.engines.interrupts import Stop
from distrecon.engines.protocols import SolverHost
from distrecon.feedback import silent
from distrecon.losses.term import Term
from distrecon.numerics.communicator import Communicator


class AbandonedError(Exception):
    """Another thread has failed."""


class ThreadCommunicator(Communicator):
    def __init__(self, rank, size, queues, failed):
        super().__init__(rank, size)
        self._queues, self._failed = queues, failed

    @property
    def threads(self):
        return 2

    def all_reduce(self, values, operation="sum"):
        for peer in range(self.size):
            self._queues[self.rank, peer].put(values.clone())
        stacked = torch.stack([self._receive(peer, values) for peer in range(self.size)])
        return stacked.sum(0, dtype=values.dtype) if operation == "sum" else stacked.amax(0)

    def _start(self, sends, receives):
        for peer, values in sends:
            self._queues[self.rank, peer].put(values.clone())
        return lambda: [view.copy_(self._receive(peer, view)) for peer, view in receives]

    def _receive(self, peer, like):
        while not self._failed.is_set():
            with contextlib.suppress(queue.Empty):
                values = self._queues[peer, self.rank].get(timeout=0.1)
                assert (values.shape, values.dtype) == (like.shape, like.dtype), "out of step"
                return values
        raise AbandonedError


def on_threads(size, function):
    """Return function(communicator) of each of so many workers."""
    queues = {(a, b): queue.Queue() for a in range(size) for b in range(size)}
    failed = threading.Event()
    with ThreadPoolExecutor(size) as pool:
        runs = [
            pool.submit(function, ThreadCommunicator(r, size, queues, failed)) for r in range(size)
        ]
        done, _ = wait(runs, timeout=300, return_when=FIRST_EXCEPTION)
        failed.set()
        for run in done:
            run.result()
        return [run.result() for run in runs]


def use_threads_for_shards(monkeypatch):
    """Have `reconstruct` run its shards on threads."""
    on_ray = launch.open_solver_host

    def run(plan, task, progress):
        def work(communicator):
            told = progress if communicator.is_leader else silent
            return task(plan.on_shard(communicator), Stop(), told)

        return on_threads(plan.resources.workers, work)[0]

    def open_solver_host(plan):
        if not plan.is_sharded:
            return on_ray(plan)
        return contextlib.nullcontext(SolverHost(functools.partial(run, plan)))

    for module in ("engines.launch", "pipeline.solve"):
        monkeypatch.setattr(f"distrecon.{module}.open_solver_host", open_solver_host)
    monkeypatch.setattr("distrecon.pipeline.reconstruct.private_ray", contextlib.nullcontext)
    # Python 3.11 computes a cached property under one lock for all objects and threads.
    for kind in _subclasses(Term):
        for member in vars(kind).values():
            if isinstance(member, functools.cached_property):
                monkeypatch.setattr(member, "lock", contextlib.nullcontext(), raising=False)


def _subclasses(kind):
    return [kind, *(each for child in kind.__subclasses__() for each in _subclasses(child))]
