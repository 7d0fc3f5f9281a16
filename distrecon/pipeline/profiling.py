"""Measure the time and the memory that a run takes."""

import contextlib
import threading
import time
from collections import defaultdict
from typing import Any, Self

import psutil

from distrecon.feedback import Progress

_SAMPLE_SECONDS = 0.05


class Profiler:
    """Times a run, and samples the memory of this process and of those that it starts."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._stage, self._stage_started = "Opening the input", self._started
        self._seconds: dict[str, float] = defaultdict(float)
        self._peaks: dict[str, int] = defaultdict(int)
        self._process = psutil.Process()
        self._family = [self._process]
        self._unrelated = set(self._process.children(recursive=True))
        self._stop = threading.Event()
        self._sampler = threading.Thread(target=self._watch, daemon=True)

    def reading(self) -> dict[str, float]:
        """Return the cost so far."""
        self._note()
        seconds = time.perf_counter() - self._started
        return {"seconds": seconds, "peak_memory_bytes": max(self._peaks.copy().values())}

    def watching(self, progress: Progress) -> Progress:
        """Return a `Progress` that also books the costs to its stages."""

        def report(stage: str, done: int, total: int | None, /) -> None:
            if stage != self._stage:
                self._begin(stage)
            progress(stage, done, total)

        return report

    def costs(self) -> dict[str, Any]:
        """Return the cost so far, with that of each stage."""
        self._begin(self._stage)
        stages = [
            {"name": name, "seconds": seconds, "peak_memory_bytes": self._peaks[name]}
            for name, seconds in self._seconds.items()
        ]
        return {"stages": stages, **self.reading()}

    def _begin(self, stage: str) -> None:
        self._note()
        now = time.perf_counter()
        self._seconds[self._stage] += now - self._stage_started
        self._stage, self._stage_started = stage, now

    def _note(self) -> None:
        stage, resident = self._stage, _resident(self._family)
        self._peaks[stage] = max(self._peaks[stage], resident)

    def __enter__(self) -> Self:
        self._sampler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._sampler.join()

    def _watch(self) -> None:
        samples = 0
        while not self._stop.wait(_SAMPLE_SECONDS):
            if samples % 20 == 0:  # listing children is slow
                children = set(self._process.children(recursive=True)) - self._unrelated
                self._family = [self._process, *children]
            self._note()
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
