"""A CT scan 2048 columns wide under --memory 4GB, and the same with ten times the slices."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.out_of_core import within_budget
from distrecon.io.volume import open_volume

VIEWS, SLICES = 180, 8
ITERATIONS = 3  # memory is flat over iterations


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for slices in (SLICES, 10 * SLICES):
        with tempfile.TemporaryDirectory() as folder:
            made = distrecon.simulate_ct(Path(folder, "s"), size=2048, slices=slices, frames=VIEWS)
            scan = Path(made["scan"])
            yield from within_budget(
                f"2048² × {slices}", scan, 4, "--prior=tv", "--iterations", ITERATIONS
            )
            found, truth = (
                open_volume(str(each)) for each in (scan.with_name("v.zarr"), made["truth"])
            )
            epochs = [epoch["seconds"] for epoch in found.record["history"]]
            yield Figure("  an iteration of a slab", epochs[-1] - epochs[-2], "s")
            middle = 0, slices // 2
            yield Figure(
                "  error of the middle slice", relative_error(found[middle], truth[middle])
            )
