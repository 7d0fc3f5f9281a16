"""Start actors on their nodes, end them afterwards, and say what their failures mean."""

import contextlib
import re
import secrets
from collections.abc import Iterator
from typing import Any

import ray
from ray import exceptions

from distrecon.engines.interrupts import StoppedError
from distrecon.engines.on_ray.activity import worker_mark
from distrecon.engines.on_ray.liveness import Liveness
from distrecon.engines.on_ray.nodes import living_nodes, note_loss, on_node
from distrecon.engines.on_ray.session import (
    revive_private_ray,
)
from distrecon.errors import InputError, RunError, WorkerLostError
from distrecon.feedback import counted, logger
from distrecon.numerics.devices import is_out_of_memory
from distrecon.planning.plan import Plan
from distrecon.planning.resources import ClusterResources, WorkerResources

_START_SECONDS = 300
# glibc gives each thread a heap of its own, and each can hold on to 64 MB that it has freed.
# Without this setting, two workers under --memory 2.3GB went over that budget by 8%.
_ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}
# A shard's worker frees and takes arrays of the same sizes in every iteration. If its heap keeps
# them, it saves the page faults, which are a quarter of an iteration.
_KEPT_HEAP = {**_ONE_HEAP, "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**62)}
_COLOUR = re.compile("\x1b\\[[0-9;]*m")  # Ray puts these into its tracebacks
_OURS = (InputError, RunError, StoppedError, MemoryError, OSError)
_LOSSES = {
    exceptions.OutOfMemoryError: "A worker was ended because its node ran out of memory.",
    exceptions.RayActorError: "A worker was lost.",
    exceptions.WorkerCrashedError: "A worker was lost.",
    exceptions.ActorUnschedulableError: "A node was lost.",
    exceptions.LocalRayletDiedError: "A node was lost.",
    exceptions.NodeDiedError: "A node was lost.",
    exceptions.ObjectLostError: "A node was lost.",
}


class ActorGroup:
    """The actors of one attempt."""

    def __init__(self, resources: ClusterResources, variables: dict[str, str]) -> None:
        self.workers = resources.place(living_nodes())
        if not self.workers:
            raise RunError("No node is left that could take a worker. Bring the cluster back.")
        self.actors: list[Any] = []
        self.liveness = Liveness({each.node for each in self.workers})
        self._variables = variables

    def start(
        self, kind: type, worker: WorkerResources, *arguments: object, **options: object
    ) -> Any:
        """Start `kind(worker, *arguments)` on the worker's node, by default with its cores."""
        name = secrets.token_hex(8)
        environment = {"env_vars": self._variables | worker_mark(name)}
        needs = {
            "num_cpus": worker.threads,
            "num_gpus": worker.gpus,
            "runtime_env": environment,
            **options,
        }
        actor: Any = ray.remote(scheduling_strategy=on_node(worker.node), **needs)  # type: ignore[call-overload]
        self.actors.append(actor(kind).remote(worker, *arguments))
        self.liveness.watch(name, worker.node, self.actors[-1])
        return self.actors[-1]

    def wait_until_ready(self) -> list[str]:
        """Return each actor's device."""
        try:
            devices = ray.get([a.device.remote() for a in self.actors], timeout=_START_SECONDS)
        except exceptions.GetTimeoutError:
            raise RunError(
                f"Ray did not start {counted(len(self.workers), 'worker')} in {_START_SECONDS} "
                "seconds. Other jobs may hold its cores; try later."
            ) from None
        if self.workers[0].gpus and "cpu" in devices[: len(self.workers)]:
            logger.warning("torch finds no CUDA on some workers, so those compute on CPUs.")
        return list(devices)


def open_actor_group(plan: Plan) -> contextlib.AbstractContextManager[ActorGroup]:
    """Open a group for a plan's workers, with the kind of heap that suits its memory."""
    if plan.is_sharded and plan.memory.is_ample:
        return open_group_on(plan.resources, _KEPT_HEAP)
    return open_group_on(plan.resources, _ONE_HEAP if plan.memory.is_tight else {})


@contextlib.contextmanager
def open_group_on(
    resources: ClusterResources, variables: dict[str, str] = _ONE_HEAP
) -> Iterator[ActorGroup]:
    """Yield a group with no actors yet. Ray's errors leave it as the package's own."""
    revive_private_ray()
    group = ActorGroup(resources, variables)
    try:
        with group.liveness.watching(), translated_errors():
            yield group
    except RunError as error:
        note_loss()
        if group.liveness.loss is None:
            raise
        raise WorkerLostError(group.liveness.loss) from error
    finally:
        for actor in group.actors:
            ray.kill(actor)


@contextlib.contextmanager
def translated_errors() -> Iterator[None]:
    """Raise what an actor raised, or `WorkerLostError`, or `RunError`."""
    try:
        yield
    except exceptions.RayError as error:
        cause: BaseException = error
        while isinstance(cause, exceptions.RayTaskError):  # the denoiser calls other actors
            cause = cause.cause
        if isinstance(cause, _OURS) or is_out_of_memory(cause):
            raise cause from None
        if not getattr(cause, "actor_init_failed", False):
            for kind, message in _LOSSES.items():
                if isinstance(cause, kind):
                    raise WorkerLostError(message) from error
        raise RunError(f"A Ray worker failed: {_COLOUR.sub('', str(error))}") from error
