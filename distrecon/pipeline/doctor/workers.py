"""What each worker finds out about itself, and about its exchange with the others."""

import socket
import time
from collections.abc import Callable
from typing import Any

import torch

from distrecon.feedback import silent
from distrecon.numerics import devices
from distrecon.numerics.communicator import Communicator
from distrecon.pipeline.doctor.machine import describe_process, examine

_REPEATS = 5
_VALUES = 2**23  # that a worker sends to all others together


def examine_worker(communicator: Communicator, device: torch.device) -> dict[str, Any]:
    """Return this worker's facts. All workers call it at once."""
    exchange = _exchange(communicator, device) if communicator.size > 1 else None
    facts = {"worker": communicator.rank, "host": socket.gethostname(), **describe_process()}
    return facts | {"devices": [examine(device, silent)], "exchange": exchange}


def _exchange(communicator: Communicator, device: torch.device) -> dict[str, Any]:
    """Time a sum over all workers, and a transpose, and check what arrives."""
    rank, size = communicator.rank, communicator.size
    others = [peer for peer in range(size) if peer != rank]
    pattern = torch.arange(_VALUES // len(others), device=device).float()
    sends = [(peer, pattern + rank) for peer in others]
    receives = [(peer, torch.zeros_like(pattern)) for peer in others]

    def least_seconds(work: Callable[[], object]) -> float:
        times = []
        for _ in range(_REPEATS):
            communicator.all_reduce(torch.zeros(1))  # so that all start together
            started = time.perf_counter()
            work()
            devices.wait_for(device)
            times.append(time.perf_counter() - started)
        return min(times)

    def count_workers() -> float:
        return float(communicator.all_reduce(pattern.new_ones(1)))

    sum_seconds = least_seconds(count_workers)
    seconds = least_seconds(lambda: communicator.all_to_all(sends, receives))
    is_right = count_workers() == size and all(got.equal(pattern + peer) for peer, got in receives)
    return {
        "backend": "gloo" if device.type == "cpu" else "nccl",
        "is_right": is_right,
        "sum_seconds": sum_seconds,
        "bytes_per_second": len(others) * pattern.nbytes / seconds,
    }
