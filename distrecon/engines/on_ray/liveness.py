"""Notice a worker or a node that has stopped answering. Ray notices only those that have died."""

import contextlib
import threading
import time
from collections.abc import Collection, Iterator
from typing import Any

import psutil
import ray
from ray.exceptions import RayError

from distrecon.engines.on_ray.activity import Activity, NodeMonitor
from distrecon.engines.on_ray.nodes import note_loss, on_node, own_node
from distrecon.engines.on_ray.session import private_services
from distrecon.feedback import logger
from distrecon.timeouts import timeouts

_LOOKS = 15  # within the time after which silence means a loss


class NodeHistory:
    """When a node last answered, and when each of its processes last ran."""

    def __init__(self) -> None:
        self._last: Activity | None = None
        self._answered_at, self._ran_at = 0.0, dict[str, float]()

    def add(self, activity: Activity, now: float) -> None:
        before = self._last.services | self._last.workers if self._last else {}
        self._ran_at = {
            name: self._ran_at[name] if seconds == before.get(name) else now
            for name, seconds in (activity.services | activity.workers).items()
        }
        self._last, self._answered_at = activity, now

    def is_silent(self, since: float) -> bool:
        """Return whether the node gave no sign of life since then. At first it is only starting."""
        if self._last is None:
            return False
        return self._answered_at < since or bool(self._stopped(self._last.services, since))

    def stopped_workers(self, since: float) -> list[str]:
        return self._stopped(self._last.workers if self._last else (), since)

    def _stopped(self, names: Collection[str], since: float) -> list[str]:
        return [name for name in names if self._ran_at[name] < min(since, self._answered_at)]


class _RemoteMonitor:
    """A `NodeMonitor` in an actor, which is never waited for."""

    def __init__(self, node: str) -> None:
        options = {"num_cpus": 0, "max_restarts": -1, "scheduling_strategy": on_node(node)}
        actor: Any = ray.remote(**options)  # type: ignore[call-overload]
        self.actor = actor(NodeMonitor).remote(node)
        self._asked = self.actor.activity.remote()

    def activity(self) -> Activity | None:
        """Return the answer to the last question if it has come, and then ask again."""
        if not ray.wait([self._asked], timeout=0)[0]:
            return None
        asked, self._asked = self._asked, self.actor.activity.remote()
        with contextlib.suppress(RayError):
            return ray.get(asked)  # type: ignore[no-any-return]
        return None

    def kill(self, name: str) -> None:
        ray.wait([self.actor.kill.remote(name)], timeout=timeouts().silence / _LOOKS)


class Liveness:
    """Ends the actors that have stopped, so that every wait for them fails."""

    def __init__(self, nodes: Collection[str]) -> None:
        self._nodes, self._limit = nodes, timeouts().silence
        self._actors: dict[str, tuple[str, Any]] = {}
        self.loss: str | None = None
        """What to say of the worker or node that was given up, if one was."""

    def watch(self, name: str, node: str, actor: Any) -> None:
        """Add an actor, which was started with the `worker_mark` of this name."""
        self._actors[name] = node, actor

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Watch from another thread."""
        here, ended = own_node(), threading.Event()
        remote = {node: _RemoteMonitor(node) for node in self._nodes if node != here}
        monitors: dict[str, NodeMonitor | _RemoteMonitor] = {**remote}
        monitors[here] = NodeMonitor(here, private_services())
        histories, pause = {node: NodeHistory() for node in monitors}, self._limit / _LOOKS

        def watch() -> None:
            now, last = 0.0, time.monotonic()
            while not ended.wait(pause):
                # A scheduler may suspend the whole job, and that is nobody's silence.
                now += min(time.monotonic() - last, 2 * pause)
                last = time.monotonic()
                for node, monitor in monitors.items():
                    if (activity := monitor.activity()) is not None:
                        histories[node].add(activity, now)
                    if histories[node].is_silent(now - self._limit):
                        self._give_up_node(node)
                        continue
                    for name in histories[node].stopped_workers(now - self._limit):
                        if name in self._actors:  # and is not another job's
                            self.loss = self._said_of("worker")
                            monitor.kill(name)
                            ray.kill(self._actors.pop(name)[1])

        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
            for each in remote.values():
                ray.kill(each.actor)

    def _give_up_node(self, node: str) -> None:
        if services := private_services():  # if they were killed, Ray would end this process too
            logger.warning("Ray's own processes have stopped, and are told to go on.")
            for service in services:
                with contextlib.suppress(psutil.Error):
                    service.resume()
            return
        for name, (place, actor) in self._actors.copy().items():
            if place == node:
                self.loss = self._said_of("node")
                note_loss(silent_node=node)
                del self._actors[name]
                ray.kill(actor)

    def _said_of(self, what: str) -> str:
        return f"A {what} gave no sign of life for {self._limit:g} seconds."
