"""Timing side by side, and figures beside their targets."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Figure:
    """One measurement."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    paper: float | None = None

    def __str__(self) -> str:
        line = f"{self.name:62} {self.value:9.4g} {self.unit:3}"
        if self.paper is not None:
            line += f" paper: {self.paper:<8.4g}"
        if self.at_least is not None:
            line += (
                f" target ≥ {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
            )
        if self.at_most is not None:
            line += (
                f" target ≤ {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
            )
        return line


def relative_error(volume: np.ndarray, reference: np.ndarray) -> float:
    """Return ‖volume − reference‖ / ‖reference‖."""
    return float(np.linalg.norm(volume - reference) / np.linalg.norm(reference))


def race(
    rivals: Mapping[str, Callable[[], object]], rounds: int = 7, warm_up: int = 1
) -> dict[str, float]:
    """Return each rival's median seconds. They take turns, so a noisy machine slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(warm_up + rounds):
        for name, rival in rivals.items():
            started = time.perf_counter()
            rival()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[warm_up:]) for name, times in seconds.items()}


def best_on_grid(cost: Callable[[float], Any], first: float, ratio: float) -> tuple[float, Any]:
    """Return the value first·ratioᵏ that costs less than both its neighbours, and that cost."""
    costs = {0: cost(first)}
    while True:
        best = min(costs, key=costs.__getitem__)
        if not (untried := [k for k in (best + 1, best - 1) if k not in costs]):
            return first * ratio**best, costs[best]
        costs[untried[0]] = cost(first * ratio ** untried[0])


def command(*arguments: object, **place: Any) -> dict[str, Any]:
    """Run the command line in a fresh process. Returns its JSON, with `wall_seconds` added.

    `place` may give the process's `cwd` and `env`.
    """
    started = time.perf_counter()
    line = [sys.executable, "-m", "distrecon", *map(str, arguments), "--json"]
    finished = subprocess.run(line, capture_output=True, text=True, check=False, **place)
    if finished.returncode:
        raise RuntimeError(finished.stderr)
    return {**json.loads(finished.stdout), "wall_seconds": time.perf_counter() - started}


def planned_run(scan: object, *options: object) -> dict[str, Any]:
    """Plan a reconstruction and make it. Returns what `command` does, with the `plan` added."""
    plan = command("plan", scan, *options)
    return {**command("reconstruct", scan, *options), "plan": plan}


def planned_share(run: Mapping[str, Any]) -> Figure:
    """Return the planned time of a run, as a multiple of the time that it took."""
    name = f"  planned time ({run['plan']['iterations']} iterations), over that"
    return Figure(name, run["plan"]["seconds"] / run["seconds"], at_least=0.5, at_most=2)
