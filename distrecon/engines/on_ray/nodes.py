"""The nodes of the Ray that this process is connected to, and whether they can do the work."""

import contextlib
import importlib.metadata
import secrets
from collections.abc import Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distrecon.errors import InputError
from distrecon.io import stores
from distrecon.planning.resources import Node, available_memory

_ANSWER_SECONDS = 120


def living_nodes() -> list[Node]:
    """Return the nodes that have cores, this process's first. It takes Ray a while to miss one."""
    nodes = _listed()
    return list(_ask(nodes) if len(nodes) > 1 else nodes)


def checked_nodes(readable: Sequence[str], writable: str | None) -> list[Node]:
    """Return the living nodes. Refuse if one has another version, or does not see a location."""
    ours = importlib.metadata.version("distrecon")
    with _marked(writable) as mark:
        answers = _ask(_listed(), [*readable, *mark])
    for host, version, unseen in answers.values():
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
    return list(answers)


def on_node(node: str) -> NodeAffinitySchedulingStrategy:
    """Return the strategy that runs something on this node, and fails if it is gone."""
    return NodeAffinitySchedulingStrategy(node, soft=False)


def _listed() -> list[Node]:
    here, nodes = ray.get_runtime_context().get_node_id(), []
    for node in ray.nodes():
        cores, gpus, heap, store = (
            int(node["Resources"].get(name, 0))
            for name in ("CPU", "GPU", "memory", "object_store_memory")
        )
        if node["Alive"] and cores:
            memory = available_memory() if node["NodeID"] == here else heap + store
            nodes.append(Node(node["NodeID"], cores, gpus, memory))
    return sorted(nodes, key=lambda node: (node.id != here, node.id))


@contextlib.contextmanager
def _marked(folder: str | None) -> Iterator[list[str]]:
    """Yield a new file in the folder. A node may have another folder of the same name."""
    marks = [] if folder is None else [f"{folder}/mark-{secrets.token_hex(8)}"]
    for mark in marks:
        system, path = stores.file_system(mark)
        system.pipe_file(path, b"distrecon")
    try:
        yield marks
    finally:
        for mark in marks:
            stores.remove(mark)


def _ask(nodes: Sequence[Node], files: Sequence[str] = ()) -> dict[Node, Any]:
    """Return (host, version, why each unreadable file is so) from the nodes that answer."""

    def answer() -> tuple[str, str | None, dict[str, str]]:  # nested, to travel as code
        import importlib.metadata
        import socket

        host, unseen = socket.gethostname(), {}
        try:
            version = importlib.metadata.version("distrecon")
        except importlib.metadata.PackageNotFoundError:
            return host, None, {}
        import fsspec

        for file in files:
            try:
                system, path = fsspec.core.url_to_fs(file if "://" in file else f"file://{file}")
                system.cat_file(path, start=0, end=1)
            except Exception as error:  # drivers of remote stores have errors of their own
                unseen[file] = getattr(error, "strerror", None) or repr(error)
        return host, version, unseen

    task: Any = ray.remote(num_cpus=0, max_retries=0, max_calls=1)(answer)
    asked = {node: task.options(scheduling_strategy=on_node(node.id)).remote() for node in nodes}
    ray.wait(list(asked.values()), num_returns=len(asked), timeout=_ANSWER_SECONDS)
    answers = {}
    for node, reply in asked.items():
        with contextlib.suppress(RayError):
            answers[node] = ray.get(reply, timeout=0)
    return answers
