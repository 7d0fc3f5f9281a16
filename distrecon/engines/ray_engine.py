"""The Ray engine: block actors that read the dataset themselves, and a denoiser actor.

Blocks, the driver's transforms and the denoiser take turns, so the driver and the denoiser may
each use all the cores that the block actors share out.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import ray
import torch
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from torch import Tensor

from distrecon.cpu import arrays
from distrecon.engines.actors import BlockActor, DenoiserActor, add_sums
from distrecon.engines.job import Job
from distrecon.engines.memory import Room
from distrecon.engines.worker import to_mean
from distrecon.errors import InputError, RunError
from distrecon.feedback import counted
from distrecon.solvers.protocols import BlockFunction, Mean

_FAN_IN = 4  # sums that meet at one node of the tree
_START_SECONDS = 300


class RayEngine:
    """An `Engine` over running actors."""

    def __init__(self, job: Job, actors: Sequence[Any], denoiser: Any) -> None:
        self._basis = job.model.basis
        self._pinned = job.remembers
        self._actors = actors
        self._denoiser = denoiser

    @property
    def workers(self) -> int:
        return len(self._actors)

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        points = [ray.put(self._basis.analyse(x).numpy()) for x in volumes]
        shares = zip(self._actors, share_out(blocks, self.workers, self._pinned), strict=True)
        sums = [(actor, actor.run.remote(function, own, *points)) for actor, own in shares if own]
        del points
        while len(sums) > _FAN_IN:
            groups = [sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN)]
            sums = [(g[0][0], g[0][0].add.remote(*(part for _, part in g))) for g in groups]
        coefficients, numbers = add_sums(*ray.get([part for _, part in sums]))
        total = None if coefficients is None else arrays.borrow(coefficients)
        return to_mean(total, numbers, len(blocks), self._basis)

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        if self._denoiser is None:
            return x
        return arrays.borrow(ray.get(self._denoiser.denoise.remote(x.numpy(), sigma)))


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


@contextlib.contextmanager
def ray_engine(job: Job, workers: int | None, room: Room) -> Iterator[RayEngine]:
    """Start the actors on the Ray that this process is connected to, and end them afterwards."""
    cores = [int(n["Resources"].get("CPU", 0)) for n in ray.nodes() if n["Alive"]]
    cores = [count for count in cores if count]
    workers = workers or max(len(cores), 1)
    threads = _threads_each(cores, workers)
    block_actor: Any = ray.remote(num_cpus=threads, scheduling_strategy="SPREAD")(BlockActor)
    denoiser_actor: Any = ray.remote(num_cpus=0)(DenoiserActor)
    actors = [block_actor.remote(job, threads, room.share(workers)) for _ in range(workers)]
    denoiser = None
    if job.prior is not None:
        denoiser = denoiser_actor.remote(job.prior, min(*cores, torch.get_num_threads()))
    everyone = [actor for actor in (*actors, denoiser) if actor is not None]
    try:
        ray.get([actor.__ray_ready__.remote() for actor in everyone], timeout=_START_SECONDS)
        yield RayEngine(job, actors, denoiser)
    except GetTimeoutError:
        raise RunError(
            f"Ray did not start {counted(workers, 'worker')} in {_START_SECONDS} seconds. "
            "Other jobs may hold its cores; try later, or with fewer --workers."
        ) from None
    except RayError as error:
        if isinstance(error, RayTaskError) and isinstance(error.cause, InputError | MemoryError):
            raise error.cause from None
        raise RunError(f"A Ray worker failed: {error}") from error
    finally:
        for actor in everyone:
            ray.kill(actor)


def _threads_each(cores: Sequence[int], workers: int) -> int:
    """Return the most threads a worker can have, if all are to fit on nodes with these cores."""
    for threads in range(max(cores, default=0), 0, -1):
        if sum(count // threads for count in cores) >= workers:
            return threads
    raise InputError(
        f"Ray has {counted(sum(cores), 'core')}, too few for {counted(workers, 'worker')}. "
        "Ask for fewer --workers, or add nodes."
    )
