"""What a run cost."""

import contextlib
import threading
import time
from types import TracebackType
from typing import Self

import psutil

_SAMPLE_SECONDS = 0.05


class Meter:
    """Times a run, and samples the memory of this process and of those that it starts."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._peak = 0
        self._process = psutil.Process()
        self._unrelated = set(self._process.children(recursive=True))
        self._stop = threading.Event()
        self._sampler = threading.Thread(target=self._watch, daemon=True)

    def reading(self) -> dict[str, float]:
        """Return the cost so far."""
        return {
            "seconds": time.perf_counter() - self._started,
            "peak_memory_bytes": max(self._peak, _resident([self._process])),
        }

    def __enter__(self) -> Self:
        self._sampler.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._stop.set()
        self._sampler.join()

    def _watch(self) -> None:
        family, samples = [self._process], 0
        while not self._stop.wait(_SAMPLE_SECONDS):
            if samples % 20 == 0:  # listing children is slow
                children = set(self._process.children(recursive=True)) - self._unrelated
                family = [self._process, *children]
            self._peak = max(self._peak, _resident(family))
            samples += 1


def _resident(processes: list[psutil.Process]) -> int:
    """Count each process's private memory, and the libraries and Ray's object store once."""
    private, shared = 0, 0
    for process in processes:
        with contextlib.suppress(psutil.Error):
            memory = process.memory_info()
            private += memory.rss - getattr(memory, "shared", 0)
            shared = max(shared, getattr(memory, "shared", 0))
    return private + shared
