"""The Ray engine: block actors that read the dataset themselves, and a denoiser actor.

Blocks, the driver's transforms and the denoiser take turns, so the driver and the denoiser may
each use all the cores that the block actors on their node share out.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import ray
from torch import Tensor

from distrecon.engines.on_ray.actor_group import ActorGroup, open_actor_group, translated_errors
from distrecon.engines.on_ray.actors import BlockActor, DenoiserActor, add_sums
from distrecon.engines.protocols import Job, Write
from distrecon.engines.worker import to_mean
from distrecon.io.checkpoints import ArrayFile
from distrecon.numerics import arrays
from distrecon.planning.memory_model import CacheBudget, MemoryPlan
from distrecon.planning.resources import ClusterResources, WorkerResources
from distrecon.solvers.blocks import BlockFunction, Mean

FAN_IN = 4
"""How many sums meet at one branch of the tree."""


class Part(NamedTuple):
    """A sum that is on its way, and where it will lie."""

    node: str
    actor: Any
    sum: Any


class RayEngine:
    """An `Engine` over running actors."""

    def __init__(self, job: Job, troupe: ActorGroup, room: CacheBudget) -> None:
        self._basis = job.model.basis
        self._pinned = job.kept > 0
        self._troupe = troupe
        self._actors = [troupe.start(BlockActor, seat, job, room) for seat in troupe.seats]
        self._denoiser = None
        if job.prior is not None and job.denoises:
            seat, turns = place_denoiser(troupe.seats)
            self._denoiser = troupe.start(DenoiserActor, seat, job, turns, self._actors, num_cpus=0)
        self.workers = len(self._actors)
        self.device = troupe.wait_until_ready()

    @translated_errors()
    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        points = [ray.put(self._basis.analyse(x).numpy()) for x in volumes]
        shares = share_out(blocks, self.workers, self._pinned)
        parts = [
            Part(seat.node, actor, actor.run.remote(function, own, *points))
            for seat, actor, own in zip(self._troupe.seats, self._actors, shares, strict=True)
            if own
        ]
        del points
        parts = reduce(parts, lambda actor, sums: actor.add.remote(*sums))
        coefficients, numbers = add_sums(*ray.get([part.sum for part in parts]))
        total = None if coefficients is None else arrays.borrow(coefficients)
        return to_mean(total, numbers, len(blocks), self._basis)

    @translated_errors()
    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        if self._denoiser is None:
            return x
        return arrays.borrow(ray.get(self._denoiser.denoise.remote(x.numpy(), sigma)))

    @translated_errors()
    def save(self, write: Write) -> dict[str, ArrayFile]:
        written = ray.get([actor.save.remote(write) for actor in self._troupe.actors])
        return {name: file for files in written for name, file in files.items()}


@contextlib.contextmanager
def ray_engine(job: Job, site: ClusterResources, memory: MemoryPlan) -> Iterator[RayEngine]:
    """Start the actors on the Ray that this process is connected to, and end them afterwards."""
    with open_actor_group(site, memory) as troupe:
        yield RayEngine(job, troupe, memory.cache.share(site.crowd))


def share_out(blocks: Sequence[int], workers: int, pinned: bool = False) -> list[list[int]]:
    """Give each block to its usual worker, who may have it cached, unless that one has enough.

    Pinned blocks always go to their usual worker.
    """
    most = len(blocks) if pinned else math.ceil(len(blocks) / workers)
    shares: list[list[int]] = [[] for _ in range(workers)]
    spare: list[int] = []
    for block in blocks:
        usual = shares[block % workers]
        (usual if len(usual) < most else spare).append(block)
    for block in spare:
        min(shares, key=len).append(block)
    return shares


def reduce(parts: Sequence[Part], add: Callable[[Any, list[Any]], Any]) -> list[Part]:
    """Have actors add parts up, until few enough are left for the driver.

    With several nodes, each first makes one part of its own, so that one volume leaves it.
    """

    def down_to(most: int, some: list[Part]) -> list[Part]:
        while len(some) > most:
            groups = [some[start : start + FAN_IN] for start in range(0, len(some), FAN_IN)]
            some = [
                first._replace(sum=add(first.actor, [p.sum for p in (first, *rest)]))
                if rest
                else first
                for first, *rest in groups
            ]
        return some

    nodes = dict.fromkeys(part.node for part in parts)
    if len(nodes) > 1:
        parts = [down_to(1, [part for part in parts if part.node == node])[0] for node in nodes]
    return down_to(FAN_IN, list(parts))


def place_denoiser(seats: Sequence[WorkerResources]) -> tuple[WorkerResources, list[int | None]]:
    """Return the denoiser's seat, and its turns: one for each thread, or for each GPU.

    It works with the cores of the first node. GPUs belong to the block actors.
    """
    node = seats[0].node
    seat = WorkerResources(node, sum(each.threads for each in seats if each.node == node), gpus=0)
    if seats[0].gpus:
        return seat, list(range(len(seats)))
    return seat, [
        None if each.node == node else index
        for turn in range(max(each.threads for each in seats))
        for index, each in enumerate(seats)
        if turn < each.threads
    ]
