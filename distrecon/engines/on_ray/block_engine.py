"""The engine with block actors, which read the dataset themselves, and a denoiser actor.

Blocks, the driver's transforms and the denoiser take turns, so the driver and the denoiser may
each use all the cores that the block actors on their node share out.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray
from torch import Tensor

from distrecon.engines.local import to_mean
from distrecon.engines.on_ray.actor_group import ActorGroup, translated_errors
from distrecon.engines.on_ray.actors import BlockActor, DenoiserActor, add_sums
from distrecon.engines.protocols import Recall, Write
from distrecon.io.checkpoints import SavedArray
from distrecon.numerics import arrays
from distrecon.numerics.reductions import UNSHARDED
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources
from distrecon.priors.protocols import Valued
from distrecon.solvers.blocks import BlockFunction, Mean

FAN_IN = 4
"""How many sums meet at one branch of the tree."""


class Part(NamedTuple):
    """A sum that is on its way, and where it will lie."""

    node: str
    actor: Any
    sum: Any


class BlockEngine:
    """An `Engine` whose actors share out the blocks, and each get the whole volume."""

    reduce = UNSHARDED
    formula: Valued | None = None

    def __init__(self, plan: Plan, group: ActorGroup, recall: Recall) -> None:
        self._basis, self._pinned, self._group = plan.model.basis, plan.load.kept > 0, group
        given = plan, recall, plan.memory.cache.share(plan.resources.workers_per_node)
        self._actors = [group.start(BlockActor, each, *given) for each in group.workers]
        self._denoiser = None
        if plan.prior is not None and plan.settings.traits.denoises:
            worker, cycle = place_denoiser(group.workers)
            self._denoiser = group.start(
                DenoiserActor, worker, plan, recall, cycle, self._actors, num_cpus=0
            )
        self.workers = len(self._actors)
        self.device = group.wait_until_ready()[0]
        self.sent_bytes = 0

    @translated_errors()
    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        points = [ray.put(self._basis.analyse(x).numpy()) for x in volumes]
        shares = share_out(blocks, self.workers, self._pinned)
        parts = [
            Part(worker.node, actor, actor.run.remote(function, own, *points))
            for worker, actor, own in zip(self._group.workers, self._actors, shares, strict=True)
            if own
        ]
        del points
        busy = len(parts)
        parts = add_in_tree(parts, lambda actor, sums: actor.add.remote(*sums))
        coefficients, results = add_sums(*ray.get([part.sum for part in parts]))
        self.sent_bytes += (
            busy * (len(volumes) + (coefficients is not None)) * 4 * math.prod(self._basis.shape)
        )
        total = None if coefficients is None else arrays.borrow(coefficients)
        return to_mean(total, results, len(blocks), self._basis)

    @translated_errors()
    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        if self._denoiser is None:
            return x
        self.sent_bytes += 2 * x.nbytes
        return arrays.borrow(ray.get(self._denoiser.denoise.remote(x.numpy(), sigma)))

    @translated_errors()
    def warnings(self) -> list[str]:
        return [
            text for own in ray.get([a.warnings.remote() for a in self._actors]) for text in own
        ]

    @translated_errors()
    def save(self, write: Write) -> dict[str, SavedArray]:
        written = ray.get([actor.save.remote(write) for actor in self._group.actors])
        return {name: file for files in written for name, file in files.items()}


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


def add_in_tree(parts: Sequence[Part], add: Callable[[Any, list[Any]], Any]) -> list[Part]:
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


def place_denoiser(workers: Sequence[WorkerResources]) -> tuple[WorkerResources, list[int | None]]:
    """Return the denoiser's resources, and its cycle, with an entry for each thread or GPU.

    It works with the cores of the first node. GPUs belong to the block actors.
    """
    node = workers[0].node
    threads = sum(each.threads for each in workers if each.node == node)
    denoiser = WorkerResources(node, threads, gpus=0)
    if workers[0].gpus:
        return denoiser, list(range(len(workers)))
    return denoiser, [
        None if each.node == node else index
        for turn in range(max(each.threads for each in workers))
        for index, each in enumerate(workers)
        if turn < each.threads
    ]
