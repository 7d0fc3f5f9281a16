"""The communicator of Ray's shard actors, over torch.distributed: Gloo on CPUs and NCCL on GPUs.

The workers find each other through an actor, so no rendezvous server listens anywhere. Gloo's own
sockets are bound to the interface that has the node's Ray address.
"""

import contextlib
import ipaddress
import os
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import psutil
import ray
import torch
import torch.distributed as distributed
from torch import Tensor

from distrecon.errors import RunError, WorkerLostError, first_line
from distrecon.numerics import arrays, devices
from distrecon.numerics.communicator import Communicator, Message, Operation

# A worker may wait this long for a slow one. The driver hears of a lost one from Ray.
_PATIENCE = timedelta(days=1)
_POLL_SECONDS = 0.02
_OPERATIONS = {"sum": distributed.ReduceOp.SUM, "max": distributed.ReduceOp.MAX}


class TorchCommunicator(Communicator):
    """The `Communicator` of one of `size` processes. Arrays travel by way of `device`."""

    def __init__(self, rank: int, size: int, device: torch.device, registry: Any) -> None:
        """`registry` is the actor that keeps the workers' addresses."""
        super().__init__(rank, size)
        self._device, self._store = device, _ActorStore(registry)
        _bind_to(ray.util.get_node_ip_address())
        backend = "gloo" if device.type == "cpu" else "cpu:gloo,cuda:nccl"
        try:
            distributed.init_process_group(
                backend, timeout=_PATIENCE, world_size=size, rank=rank, store=self._store
            )
            distributed.all_reduce(met := torch.zeros(1, device=device))  # NCCL needs all at first
            met.item()  # a link that hangs must do so now, while the driver still counts the time
        except RuntimeError as error:
            raise unconnected(str(error)) from error
        self._threads = int(self.all_gather(torch.tensor(torch.get_num_threads())).min())

    @property
    def threads(self) -> int:
        return self._threads

    def all_reduce(self, values: Tensor, operation: Operation = "sum") -> Tensor:
        with _losses():
            distributed.all_reduce(values, _OPERATIONS[operation])
        return values

    def _start(self, sends: Sequence[Message], receives: Sequence[Message]) -> Callable[[], None]:
        outgoing = [self._staged(values, fill=True) for _, values in sends]
        incoming = [self._staged(view, fill=False) for _, view in receives]
        operations = [
            distributed.P2POp(
                function, torch.view_as_real(each) if each.is_complex() else each, peer
            )
            for function, messages, staged in (
                (distributed.irecv, receives, incoming),
                (distributed.isend, sends, outgoing),
            )
            for (peer, _), each in zip(messages, staged, strict=True)
        ]
        with _losses():
            requests = distributed.batch_isend_irecv(operations)

        def finish() -> None:
            with _losses():
                for request in requests:
                    request.wait()
            outgoing.clear()
            for (_, view), staged in zip(receives, incoming, strict=True):
                if staged is not view:
                    view.copy_(staged)

        return finish

    def _staged(self, values: Tensor, fill: bool) -> Tensor:
        """Return the values if they can travel as they are, or else an array that can."""
        if values.is_contiguous() and values.device.type == self._device.type:
            return values
        staged = arrays.empty_like(values.new_empty(0, device=self._device), values.shape)
        return staged.copy_(values) if fill else staged


class _ActorStore(distributed.Store):  # type: ignore[name-defined,misc]
    """The part of torch's key-value store that workers need to find each other."""

    def __init__(self, registry: Any) -> None:
        super().__init__()
        self._registry, self._known = registry, dict[str, bytes]()

    def set(self, key: str, value: Any) -> None:
        entry = {key: value.encode() if isinstance(value, str) else bytes(value)}
        self._known = ray.get(self._registry.register.remote(entry))

    def get(self, key: str) -> bytes:
        self.wait([key])
        return self._known[key]

    def check(self, keys: list[str]) -> bool:
        if not self._known.keys() >= set(keys):
            self._known = ray.get(self._registry.register.remote({}))
        return self._known.keys() >= set(keys)

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        while not self.check(keys):
            time.sleep(_POLL_SECONDS)


def unconnected(cause: str) -> RunError:
    """Return the error for workers that cannot reach each other."""
    return RunError(
        f"The workers could not connect to each other ({cause}). Shards need all ports between the "
        "nodes to be open. Check the firewall and GLOO_SOCKET_IFNAME, or use --distribute blocks. "
        "Between GPUs, NCCL_P2P_DISABLE=1 may help, and --device cuda:0 uses only one."
    )


@contextlib.contextmanager
def _losses() -> Iterator[None]:
    """Take a failure of the connection for the loss of the worker at its other end."""
    try:
        yield
    except RuntimeError as error:
        if devices.is_out_of_memory(error):
            raise
        cause = first_line(error)
        said = f" ({cause})" if "CUDA" in cause or "NCCL" in cause else ""
        raise WorkerLostError(f"A worker was lost, or the connection to it{said}.") from error


def _bind_to(address: str) -> None:
    """Have Gloo and NCCL use the interface with this address. On a cluster, the user may choose."""
    is_local = ipaddress.ip_address(address).is_loopback
    wanted = "127.0.0.1" if is_local else address
    interfaces = psutil.net_if_addrs().items()
    names = [name for name, own in interfaces if any(each.address == wanted for each in own)]
    for variable in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
        if names and (is_local or variable not in os.environ):
            os.environ[variable] = names[0]
    if "GLOO_SOCKET_IFNAME" not in os.environ:
        raise RunError(
            f"No network interface of the node {address} has that address. Set GLOO_SOCKET_IFNAME "
            "there to the one that the workers should use, before you start Ray."
        )
