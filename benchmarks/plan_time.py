"""The time that `plan` expects, over the time that the whole run takes.

The other benchmarks of whole commands make the same comparison for their own runs.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure, planned_run, planned_share
from benchmarks.scans import write_scan
from benchmarks.scattering import DENSE


def against_the_plan(name: str, scan: str | Path, *options: object) -> Iterator[Figure]:
    """Plan a run, make it, and yield both times."""
    with tempfile.TemporaryDirectory() as folder:
        done = planned_run(scan, "-o", f"{folder}/v.zarr", *options)
    yield Figure(f"{name}, {done['iterations']} iterations", done["seconds"], "s")
    yield planned_share(done)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "many"), 20_000, size=32, slices=3)
        yield from against_the_plan("20,000 TIFF files of 32²", scan, "--iterations=20")
        scan = distrecon.simulate_ct(f"{folder}/wide", size=2560, slices=1, frames=1801)["scan"]
        yield from against_the_plan("FBP of one slice of 2560²", scan, "--solver=direct")
        scan = distrecon.simulate_idt(f"{folder}/beads", size=128, beads=4, **DENSE)["scan"]
        yield from against_the_plan("Dense beads, multi-slice", scan, "--model=multislice")
        scan = distrecon.simulate_odt(f"{folder}/cell")["scan"]
        for model in ("rytov", "multislice"):
            yield from against_the_plan(f"A cell in ODT, {model}", scan, f"--model={model}")
