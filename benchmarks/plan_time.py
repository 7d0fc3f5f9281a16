"""The time that `plan` expects, over the time that the whole run takes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure, command
from benchmarks.pictures import DATA, absent
from benchmarks.scans import write_scan


def against_the_plan(name: str, scan: str | Path, *options: object) -> Iterator[Figure]:
    """Plan a run, make it, and yield both times."""
    with tempfile.TemporaryDirectory() as folder:
        line = scan, "-o", f"{folder}/v.zarr", *options
        planned, taken = (command(verb, *line)["seconds"] for verb in ("plan", "reconstruct"))
    yield Figure(name, taken, "s")
    yield Figure("  planned, over that", planned / taken, at_least=0.5, at_most=2)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "many"), 20_000, size=32, slices=3)
        yield from against_the_plan("20,000 TIFF files of 32²", scan, "--iterations=20")
        scan = distrecon.simulate_ct(f"{folder}/wide", size=2560, slices=1, frames=1801)["scan"]
        yield from against_the_plan("FBP of one slice of 2560²", scan, "--solver=direct")
    if not absent("idt-algae"):
        for workers in (0, 2):
            name = f"Algae with {workers} workers"
            yield from against_the_plan(name, DATA / "idt-algae", f"--workers={workers}")
