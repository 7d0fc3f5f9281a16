"""Which machine each worker runs on, and with how much of it."""

import contextlib
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import psutil
import torch

from distrecon.errors import InputError, RunError, first_line
from distrecon.feedback import Notes, counted
from distrecon.numerics import devices
from distrecon.planning.limits import available_memory, core_quota, free_shared_memory
from distrecon.settings import MAX_WORKERS, RunSettings

_RAY_JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"


class Node(NamedTuple):
    """A machine, as Ray counts its resources."""

    id: str
    cores: int
    gpus: int
    memory: int
    shared_memory: int = sys.maxsize
    """The room in memory for Ray's object store, which is a part of `memory`."""
    gpu_memory: int = sys.maxsize
    """The memory of its smallest GPU, if that is known."""

    def capacity(self, gpu: bool) -> int:
        """Return how many workers it can take."""
        return min(self.cores, self.gpus) if gpu else self.cores


class WorkerResources(NamedTuple):
    """One worker's share of a node."""

    node: str
    threads: int
    gpus: int


class ClusterResources(NamedTuple):
    """What the planner knows of the machines that will do the work."""

    workers: int
    """The number of Ray workers, which is 0 in process."""
    workers_per_node: int
    """The most workers on one machine."""
    threads: int
    """The fewest threads that any worker has."""
    gpu: bool
    memory: int
    """The memory of the smallest machine, in bytes."""
    shared_memory: int = sys.maxsize
    """The least room that any machine has in memory for Ray's object store."""
    driver_memory: int = sys.maxsize
    """The memory of the driver's machine, if that has no worker."""
    gpu_memory: int = sys.maxsize
    """The memory of the smallest GPU, if that is known. In process, it is what is free."""

    @property
    def has_several_nodes(self) -> bool:
        return self.workers > self.workers_per_node

    @staticmethod
    def in_process(device: str | None = None) -> "ClusterResources":
        """Return what this process has, with a GPU unless `device` rules that out."""
        chosen = devices.chosen(device)
        here = ClusterResources(0, 1, torch.get_num_threads(), False, available_memory())
        if chosen.type == "cpu":
            return here
        return here._replace(gpu=True, gpu_memory=devices.free_gpu_memory(chosen))

    @staticmethod
    def on(nodes: Sequence[Node], settings: RunSettings, notes: Notes) -> "ClusterResources":
        """Choose the workers for these nodes, or refuse more than they can take."""
        gpus = sum(node.capacity(gpu=True) for node in nodes)
        gpu = settings.device == "cuda" or (
            settings.device is None and gpus >= (settings.workers or 1)
        )
        if gpus and not gpu and settings.device is None:
            notes.add(f"Ray has only {counted(gpus, 'GPU')}, so these workers compute on CPUs.")
        workers = settings.workers or max(gpus if gpu else sum(n.cores > 0 for n in nodes), 1)
        placed = _place(nodes, workers, gpu, MAX_WORKERS)
        if len(placed) < workers:
            raise InputError(
                f"Ray has {counted(len(placed), 'GPU' if gpu else 'core')}, too few for "
                f"{counted(workers, 'worker')}. Ask for fewer --workers, or add nodes."
            )
        used = [node for node in nodes if node.id in {each.node for each in placed}]
        memory = min(node.memory for node in used), min(node.shared_memory for node in used)
        on_gpus = min(node.gpu_memory for node in used)
        return ClusterResources(0, 0, 0, gpu, *memory, gpu_memory=on_gpus).of(placed)

    def describe(self) -> str:
        """Say what computes, such as '2 workers, each with a GPU'."""
        each = "a GPU" if self.gpu else counted(self.threads, "CPU thread")
        if self.workers < 2:
            return f"{'one worker' if self.workers else 'one process'} with {each}"
        return f"{self.workers} workers, each with {each}"

    def of(self, workers: Sequence[WorkerResources]) -> "ClusterResources":
        """Return the resources of these workers alone."""
        per_node = max(Counter(each.node for each in workers).values())
        threads = min(each.threads for each in workers)
        return self._replace(workers=len(workers), workers_per_node=per_node, threads=threads)

    def limited_to(self, workers: int) -> "ClusterResources":
        """Return the resources of at most so many workers, on the same machines."""
        if workers >= self.workers:
            return self
        per_node = math.ceil(self.workers_per_node * workers / self.workers)
        threads = self.threads * self.workers_per_node // per_node
        return self._replace(workers=workers, workers_per_node=per_node, threads=threads)

    def place(self, nodes: Sequence[Node]) -> list[WorkerResources]:
        """Return each worker's share of these nodes. After a loss there may be fewer workers."""
        return _place(nodes, self.workers, self.gpu, self.workers_per_node)


def _place(
    nodes: Sequence[Node], workers: int, gpu: bool, most_per_node: int
) -> list[WorkerResources]:
    """Give each node a worker in turn, and share a node's cores out among its workers."""
    turns = range(min(workers, most_per_node))
    chosen = [node for turn in turns for node in nodes if turn < node.capacity(gpu)][:workers]
    per_node = Counter(chosen)
    return [WorkerResources(node.id, node.cores // per_node[node], int(gpu)) for node in chosen]


def this_machine(workers: int | None) -> Node:
    """Return the node of a private Ray. It starts any number of workers, even on one core."""
    gpus = devices.gpu_count()
    cores = max(workers or gpus, torch.get_num_threads())
    return Node("", cores, gpus, available_memory(), free_shared_memory(), devices.smallest_gpu())


@contextlib.contextmanager
def own_cores(most: int | None = None) -> Iterator[None]:
    """Compute on the cores that this process really has, and on at most so many.

    torch does not know of a quota. And Ray starts a job's driver with one thread.
    """
    cores = before = torch.get_num_threads()
    if before == 1 and _RAY_JOB in os.environ and most is None:
        allowed = len(os.sched_getaffinity(0))
        cores = min(allowed, psutil.cpu_count(logical=False) or allowed)
    if (cores := min(cores, core_quota() or cores, most or cores)) == before:
        yield
        return
    torch.set_num_threads(cores)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Compute on this process's own cores, and in full precision on a GPU.

    A GPU that runs out of memory raises `RunError`.
    """
    try:
        with own_cores(), devices.full_precision():
            yield
    except RuntimeError as error:
        if isinstance(error, RunError) or not devices.is_out_of_memory(error):
            raise
        cause = first_line(error).partition(". GPU")[0].rstrip(".")
        explained = RunError(
            f"A GPU ran out of memory ({cause}). Other programs may be using it. End those, add "
            "GPUs, or use --device cpu."
        )
        for note in getattr(error, "__notes__", ()):
            explained.add_note(note)
        raise explained from error
