"""Start actors on their seats, end them afterwards, and say what their failures mean."""

import contextlib
from collections.abc import Iterator
from typing import Any

import ray
from ray import exceptions

from distrecon.engines.interrupts import StoppedError
from distrecon.engines.on_ray.nodes import living_nodes, on_node
from distrecon.errors import InputError, RunError, WorkerLostError
from distrecon.feedback import counted, logger
from distrecon.planning.memory_model import MemoryPlan
from distrecon.planning.resources import ClusterResources, WorkerResources

_START_SECONDS = 300
_ONE_HEAP = {"env_vars": {"MALLOC_ARENA_MAX": "1"}}
_OURS = (InputError, RunError, StoppedError, MemoryError, OSError)
_LOSSES = {
    exceptions.OutOfMemoryError: "A worker was ended because its node ran out of memory.",
    exceptions.RayActorError: "A worker was lost.",
    exceptions.WorkerCrashedError: "A worker was lost.",
    exceptions.ActorUnschedulableError: "A node was lost.",
    exceptions.NodeDiedError: "A node was lost.",
    exceptions.ObjectLostError: "A node was lost.",
}


class ActorGroup:
    """The actors of one attempt."""

    def __init__(self, site: ClusterResources, memory: MemoryPlan) -> None:
        self.seats = site.seats(living_nodes())
        if not self.seats:
            raise RunError("No node is left that could take a worker. Bring the cluster back.")
        self.actors: list[Any] = []
        # What `use_one_heap` does, but before Ray's own threads start.
        self._options = {"runtime_env": _ONE_HEAP} if memory.is_tight else {}

    def start(
        self, kind: type, seat: WorkerResources, *arguments: object, **options: object
    ) -> Any:
        """Start `kind(seat, *arguments)` on a seat's node, by default with its resources."""
        needs = {"num_cpus": seat.threads, "num_gpus": seat.gpus, **self._options, **options}
        actor: Any = ray.remote(scheduling_strategy=on_node(seat.node), **needs)  # type: ignore[call-overload]
        self.actors.append(actor(kind).remote(seat, *arguments))
        return self.actors[-1]

    def wait_until_ready(self) -> str:
        """Return the device of the first actor."""
        try:
            devices = ray.get([a.device.remote() for a in self.actors], timeout=_START_SECONDS)
        except exceptions.GetTimeoutError:
            raise RunError(
                f"Ray did not start {counted(len(self.seats), 'worker')} in {_START_SECONDS} "
                "seconds. Other jobs may hold its cores; try later."
            ) from None
        if self.seats[0].gpus and "cpu" in devices[: len(self.seats)]:
            logger.warning("torch finds no CUDA on some workers, so those compute on CPUs.")
        return str(devices[0])


@contextlib.contextmanager
def open_actor_group(site: ClusterResources, memory: MemoryPlan) -> Iterator[ActorGroup]:
    """Yield a troupe with no actors yet. Ray's errors leave it as the package's own."""
    troupe = ActorGroup(site, memory)
    try:
        with translated_errors():
            yield troupe
    finally:
        for actor in troupe.actors:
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
        if isinstance(cause, _OURS):
            raise cause from None
        if not getattr(cause, "actor_init_failed", False):
            for kind, message in _LOSSES.items():
                if isinstance(cause, kind):
                    raise WorkerLostError(message) from error
        raise RunError(f"A Ray worker failed: {error}") from error
