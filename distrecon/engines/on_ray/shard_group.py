"""The driver's side of a sharded run: it starts the shards' actors, and watches them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import ray

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.on_ray.actor_group import ActorGroup, translated_errors
from distrecon.engines.on_ray.process_group import unconnected
from distrecon.engines.on_ray.shard_actor import CALLS_AT_ONCE, ShardActor
from distrecon.engines.protocols import RegionTask
from distrecon.errors import WorkerLostError
from distrecon.feedback import Progress, logger
from distrecon.io.streaming import in_threads
from distrecon.losses import LOSSES
from distrecon.numerics.sharding import Sharding, as_slice
from distrecon.planning.disk import checkpoint_seconds
from distrecon.planning.plan import Plan

_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 120


def connected_actors(group: ActorGroup) -> list[Any]:
    """Start a `ShardActor` for each worker, and return them once they have found each other."""
    workers = sorted(group.workers)  # neighbouring shards exchange the most, so they share a node
    actors = [group.start(ShardActor, each, max_concurrency=CALLS_AT_ONCE) for each in workers]
    device = "cpu" if "cpu" in group.wait_until_ready() else "cuda"
    pending = [a.connect.remote(n, len(actors), device, actors[0]) for n, a in enumerate(actors)]
    while pending:  # one that fails would leave the others waiting
        done, pending = ray.wait(pending, timeout=_CONNECT_SECONDS)
        if not done:
            raise unconnected(f"no answer in {_CONNECT_SECONDS} seconds")
        ray.get(done)
    return actors


class ShardGroup:
    """The connected shard actors of one attempt."""

    def __init__(self, plan: Plan, group: ActorGroup) -> None:
        self._plan, self._actors, self._is_whole = plan, connected_actors(group), True

    def run(self, task: RegionTask, progress: Progress) -> Any:
        """Run the task on all shards, and return the leader's result."""
        leader, settings, is_stopping = self._actors[0], self._plan.settings, False
        given = task, self._plan, settings.solver_type, LOSSES[settings.loss]
        works = [actor.work.remote(*given) for actor in self._actors]
        pending = [*works, asking := leader.next_request.remote()]
        with (stop := Stop()).on_signals(checkpoint_seconds(self._plan)), translated_errors():
            while pending:
                (done, pending), request = ray.wait(pending, timeout=_POLL_SECONDS), None
                if done == [asking]:
                    if (request := ray.get(asking)) is not None:
                        answer = request(progress)
                else:
                    # The others stop before the leader has had the checkpoint committed.
                    early = () if done == works[:1] else (StoppedError,)
                    with contextlib.suppress(*early), translated_errors():
                        ray.get(done)
                if stop.requested and not is_stopping:
                    is_stopping = ray.get(leader.stop.remote())
                    if not is_stopping:  # there is nothing to save yet
                        raise StoppedError
                if request is not None:
                    pending.append(asking := leader.next_request.remote(answer))
            return ray.get(works[0])

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Give each worker a range of the items. If one is lost, this process does them all."""
        shares = Sharding.even(0, len(items), len(self._actors)).spans
        if self._is_whole:
            replies = [
                actor.map.remote(function, items[as_slice(share)])
                for actor, share in zip(self._actors, shares, strict=True)
            ]
            ray.wait(replies, num_returns=len(replies))  # so that none still writes after a failure
            with contextlib.suppress(WorkerLostError), translated_errors():
                return [result for results in ray.get(replies) for result in results]
            self._is_whole = False
            logger.warning("A worker was lost, so this process writes the volume alone.")
        return in_threads(function, items)
