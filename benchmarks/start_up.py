"""What a newcomer waits for once the kernels are compiled: the help, and `make demo`."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, race

ROOT = Path(__file__).parents[1]


def seconds(*line: str, rounds: int) -> float:
    """Return a command's median time, after one run that is not counted."""
    rivals = {"": lambda: subprocess.run(line, cwd=ROOT, check=True, capture_output=True)}
    return race(rivals, rounds)[""]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    program = str(Path(sys.executable).with_name("distrecon"))
    yield Figure("distrecon --help", seconds(program, "--help", rounds=9), "s", at_most=0.5)
    yield Figure("make demo", seconds("make", "demo", rounds=1), "s", at_most=60)
