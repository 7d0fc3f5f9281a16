"""Watch each process of one reconstruction: its memory, and its processor time in an iteration.

It runs as a fresh process, which is the driver: `python -m benchmarks.probe ARGUMENTS`.
"""

import contextlib
import itertools
import json
import os
import re
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import distrecon

_SAMPLE_SECONDS = 0.2


class Measured(NamedTuple):
    """What one run took. The workers of a run in process are that process alone."""

    summary: dict[str, Any]
    worker_bytes: int
    """The most memory that any worker held at once."""
    driver_bytes: int
    processor_seconds: float
    """The busiest worker's median time for an iteration, its communication included."""
    seconds: float
    """The median wall time of an iteration."""


def measure(source: str, threads: int = 1, **options: object) -> Measured:
    """Reconstruct in a fresh driver. Each worker has one thread, or a lone process `threads`."""
    line = [sys.executable, "-m", __name__, json.dumps({"source": source, **options})]
    environment = {**os.environ, "OMP_NUM_THREADS": str(threads)}
    done = subprocess.run(line, stdout=subprocess.PIPE, env=environment, check=True)
    return Measured(*json.loads(done.stdout))


class _Watcher:
    """A `Progress` function. Shards wait for it, so each reading falls between two iterations."""

    def __init__(self) -> None:
        self.driver, self.workers = psutil.Process(), list[psutil.Process]()
        self.peaks: dict[int, int] = {}
        self.readings: dict[int, list[float]] = {}

    def __call__(self, stage: str, done: int, total: int | None, /) -> None:
        if stage == "Measuring the data's scale" and not self.workers:
            actors = (p for p in self.driver.children(recursive=True) if _is_actor(p))
            self.workers = list(actors) or [self.driver]
            threading.Thread(target=self._keep_looking, daemon=True).start()
        if stage == "Reconstructing" and done:  # the first iteration also loads the kernels
            used = [sum(worker.cpu_times()[:2]) for worker in self.workers]
            self.readings.setdefault(done, [time.perf_counter(), *used])

    def look(self) -> None:
        for pid in (each.pid for each in (self.driver, *self.workers)):
            with contextlib.suppress(OSError, TypeError):  # it has ended
                peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
                self.peaks[pid] = 1024 * int(peak)

    def _keep_looking(self) -> None:
        while True:
            self.look()
            time.sleep(_SAMPLE_SECONDS)


def _is_actor(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return bool(re.match(r"ray::ShardActor", " ".join(process.cmdline())))
    return False


def _main(arguments: dict[str, Any]) -> Measured:
    summary = distrecon.reconstruct(**arguments, progress=(watcher := _Watcher())).summary
    watcher.look()
    seconds, *used = (
        statistics.median(after - before for before, after in itertools.pairwise(series))
        for series in zip(*watcher.readings.values(), strict=True)
    )
    worker = max(watcher.peaks[each.pid] for each in watcher.workers)
    return Measured(summary, worker, watcher.peaks[watcher.driver.pid], max(used), seconds)


if __name__ == "__main__":
    print(json.dumps(_main(json.loads(sys.argv[1]))))
