"""IDT on the measured algae, beside release 0.1. It needs the repository's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, command
from benchmarks.pictures import DATA, absent
from tests.measured import YARDSTICK

RELEASE = "2209ad6"
GOAL = 0.9145  # the least score that rounds to 0.915
RUNS = {"--calibrate auto": 0.93, "--calibrate none": GOAL, "--quick-epochs 2 --iterations 1": GOAL}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("idt-algae"):
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "distrecon"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        earlier = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": folder}}
        given = (
            "reconstruct",
            DATA / "idt-algae" / "scan.toml",
            "-o",
            f"{folder}/v.ome.zarr",
            "--overwrite",
        )
        for place in (earlier, {}):  # compile the kernels
            command(
                *given,
                "--crop",
                "0:32,0:32",
                "--iterations",
                1,
                "--model",
                "multislice",
                "--max-na",
                0.06,
                **place,
            )
        yield from _born(given, earlier)
        yield from _multislice(given, earlier)


def _born(given: tuple[object, ...], earlier: dict[str, Any]) -> Iterator[Figure]:
    given = *given, "--holdout", 8
    rounds = [
        (command(*given, **earlier), command(*given, "--calibrate", "none")) for _ in range(2)
    ]
    then, now = (
        min(runs, key=lambda run: run["wall_seconds"]) for runs in zip(*rounds, strict=True)
    )
    for name, each in (("Release 0.1", then), ("Now, uncalibrated", now)):
        yield Figure(
            f"{name}: whole scan, Born, {each['iterations']} iterations", each["wall_seconds"], "s"
        )
        yield Figure("  score", each["holdout_explained"])
    yield Figure("Born is sooner by", then["wall_seconds"] / now["wall_seconds"], at_least=2)


def _multislice(given: tuple[object, ...], earlier: dict[str, Any]) -> Iterator[Figure]:
    peer = Path(__file__).with_name("first_release_peer.py")
    line = [sys.executable, "-P", peer, str(given[1]), json.dumps(YARDSTICK), str(GOAL)]
    curve = list(map(json.loads, subprocess.check_output(line, **earlier).splitlines()))
    yield Figure(f"Release 0.1: multi-slice scores {curve[-1][0]:.4f} after", curve[-1][1], "s")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in YARDSTICK.items()]
    for options, least in RUNS.items():
        now = command(*given, *flags, "--model", "multislice", *options.split())
        score = now["holdout_explained"]
        yield Figure(f"Now, {options}: score", score, at_least=least)
        yield Figure("  whole command", now["wall_seconds"], "s")
        equal = next((seconds for then, seconds in curve if then >= score), curve[-1][1])
        name = "  sooner than release 0.1 has that score, or 0.915"
        yield Figure(name, equal / now["wall_seconds"], at_least=5)
