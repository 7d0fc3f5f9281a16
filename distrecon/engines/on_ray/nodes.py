"""The nodes of the Ray that this process is connected to, and whether they can do the work."""

import contextlib
import importlib.metadata
import secrets
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distrecon.engines.on_ray.session import private_services
from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io import stores
from distrecon.planning.limits import available_memory
from distrecon.planning.resources import Node
from distrecon.timeouts import timeouts

_ANSWER_SECONDS = 120  # a node may first have to load Python from a slow disk
# A task that reserves no GPU need not wait for one, but Ray would hide them all from it.
_SEEING_GPUS = {"runtime_env": {"env_vars": {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}}}


class _Answer(NamedTuple):
    """What a node says of itself."""

    host: str
    version: str | None
    unseen: dict[str, str]
    """Why each file that it cannot read is so."""
    memory: int = 0
    shared_memory: int = 0
    core_quota: int | None = None
    gpu_memory: int = sys.maxsize

    def limiting(self, node: Node) -> Node:
        """Return the node within its real limits. Ray can count more than a pod or a job has."""
        cores = min(node.cores, self.core_quota or node.cores)
        shared_memory = min(node.shared_memory, self.shared_memory)
        memory = min(node.memory, self.memory), shared_memory, self.gpu_memory
        return Node(node.id, cores, node.gpus, *memory)


@dataclass
class _Known:
    """What this process has learnt of the cluster's nodes since its run began."""

    checked: list[Node] = field(default_factory=list)
    """The nodes that have passed their check, unless there has been a loss since."""
    silent: set[str] = field(default_factory=set)
    """The nodes that have stopped answering. Ray goes on listing them for a while."""

    def accept(self, answers: Mapping[Node, _Answer]) -> None:
        """Count the nodes that gave these answers as checked, each within its real limits."""
        self.checked = [answer.limiting(node) for node, answer in answers.items()]


_known = _Known()


def note_loss(silent_node: str | None = None) -> None:
    """Have all nodes checked again before their next use, and pass over one that is silent."""
    _known.checked = []
    _known.silent.update(filter(None, [silent_node]))


def living_nodes() -> list[Node]:
    """Return the nodes that have cores, this process's first. It takes Ray a while to miss one."""
    if private_services():
        return list(_listed())
    if not _known.checked:
        _known.accept(_ask(_listed(but=_known.silent) or _listed(), [], Notes()))
    return _known.checked


def checked_nodes(readable: Sequence[str], writable: str | None, notes: Notes) -> list[Node]:
    """Return the living nodes. Refuse if one has another version, or does not see a location."""
    ours = importlib.metadata.version("distrecon")
    _known.silent.clear()
    with _marked(writable) as mark:
        answers = _ask(_listed(), [*readable, *mark], notes)
    for host, version, unseen, *_ in answers.values():
        if version != ours:
            raise InputError(
                f"The node {host} has {f'distrecon {version}' if version else 'no distrecon'}, and "
                f"this is distrecon {ours}. Install the same version on every node."
            )
        for location, cause in unseen.items():
            raise InputError(
                f"{writable if location in mark else location}: the node {host} cannot read this "
                f"({cause}). Put the input and the output in a folder that all nodes share, or at "
                "an s3:// URL."
            )
    _known.accept(answers)
    return _known.checked


def own_node() -> str:
    """Return the id of the node that this process is on."""
    return str(ray.get_runtime_context().get_node_id())


def on_node(node: str) -> NodeAffinitySchedulingStrategy:
    """Return the strategy that runs something on this node, and fails if it is gone."""
    return NodeAffinitySchedulingStrategy(node, soft=False)


def _listed(but: Collection[str] = ()) -> dict[Node, str]:
    """Return the nodes that have cores, as Ray counts them, each with its address."""
    here, nodes = own_node(), {}
    for node in sorted(ray.nodes(), key=lambda node: (node["NodeID"] != here, node["NodeID"])):
        cores, gpus, heap, store = (
            int(node["Resources"].get(name, 0))
            for name in ("CPU", "GPU", "memory", "object_store_memory")
        )
        if node["Alive"] and cores and node["NodeID"] not in but:
            memory = available_memory() if node["NodeID"] == here else heap + store
            nodes[Node(node["NodeID"], cores, gpus, memory, store)] = node["NodeManagerAddress"]
    return nodes


@contextlib.contextmanager
def _marked(folder: str | None) -> Iterator[list[str]]:
    """Yield a new file in the folder. A node may have another folder of the same name."""
    marks = [] if folder is None else [f"{folder}/mark-{secrets.token_hex(8)}"]
    for mark in marks:
        stores.write_file(mark, b"distrecon")
    try:
        yield marks
    finally:
        for mark in marks:
            stores.remove(mark)


def _ask(nodes: Mapping[Node, str], files: Sequence[str], notes: Notes) -> dict[Node, _Answer]:
    """Return the answer of each node that gives one in time, and note those that do not."""

    def answer(has_gpus: bool) -> tuple[Any, ...]:  # nested, to travel as code
        import importlib.metadata
        import socket

        host, unseen = socket.gethostname(), {}
        try:
            version = importlib.metadata.version("distrecon")
        except importlib.metadata.PackageNotFoundError:
            return host, None, {}
        import fsspec

        from distrecon.planning import limits

        for file in files:
            try:
                system, path = fsspec.core.url_to_fs(file if "://" in file else f"file://{file}")
                system.cat_file(path, start=0, end=1)
            except Exception as error:  # drivers of remote stores have errors of their own
                unseen[file] = getattr(error, "strerror", None) or repr(error)
        memory = limits.available_memory(), limits.free_shared_memory()
        facts = host, version, unseen, *memory, limits.core_quota()
        if not has_gpus:
            return facts
        from distrecon.numerics import devices

        return *facts, devices.smallest_gpu()

    seconds = max(_ANSWER_SECONDS, timeouts().silence)
    task: Any = ray.remote(num_cpus=0, max_retries=0, max_calls=1)(answer)
    asked = {
        node: task.options(
            scheduling_strategy=on_node(node.id), **(_SEEING_GPUS if node.gpus else {})
        ).remote(bool(node.gpus))
        for node in nodes
    }
    ray.wait(list(asked.values()), num_returns=len(asked), timeout=seconds)
    answers = {}
    for node, reply in asked.items():
        try:
            answers[node] = _Answer(*ray.get(reply, timeout=0))
        except RayError as error:
            cause = getattr(error, "cause", None) or type(error).__name__
            cause = f"no answer in {seconds:g} s" if isinstance(error, GetTimeoutError) else cause
            notes.add(f"The node {nodes[node]} failed its check ({cause}), so it is not used.")
    return answers
