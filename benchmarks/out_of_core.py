"""Data and volumes beyond --memory: the measured peak beside the plan, and regions' error.

The peak is the most resident memory of the whole command, from TIFF files to the preview.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure, planned_run, planned_share, relative_error
from benchmarks.pictures import DATA, absent
from benchmarks.scans import write_scan
from tests.pictures import seam

SHORT = ("--tolerance", 0, "--checkpoint-every")


def within_budget(name: str, scan: Path, gigabytes: float, *options: object) -> Iterator[Figure]:
    """Plan a run, make it, and yield its peak and the plan's errors."""
    line = (scan, "-o", scan.with_name("v.zarr"), "--overwrite", "--memory", f"{gigabytes}GB")
    run = planned_run(*line, *options)
    plan, peak = run["plan"], run["peak_memory_bytes"]
    yield Figure(f"{name}, in {run['parameters']['regions']}", peak / 1e9, "GB", at_most=gigabytes)
    yield Figure("  planned", plan["peak_memory_bytes"] / 1e9, "GB")
    error = 100 * abs(plan["peak_memory_bytes"] / peak - 1)
    yield Figure("  which is off by", error, "%", at_most=25)
    yield Figure("  its time", run["seconds"], "s")
    yield planned_share(run)


def against_the_whole(name: str, scan: str | Path, truth: str | None = None) -> Iterator[Figure]:
    """Yield how far four regions lie from the whole solve."""
    runs = [distrecon.reconstruct(scan, regions=each, holdout=8) for each in ("1x1", "2x2")]
    whole, parts = (each.volume.values for each in runs)
    yield Figure(f"{name}: regions differ by", 100 * relative_error(parts, whole), "%", at_most=3)
    yield Figure("  no line is rougher by more than", 100 * seam(parts, whole), "%")
    for way, each in zip(("whole", "in regions"), runs, strict=True):
        yield Figure(f"  held-out variance explained, {way}", each.summary["holdout_explained"])
        if truth:
            error = relative_error(each.volume.values, distrecon.read_volume(truth).values)
            yield Figure(f"  error from the truth, {way}", error)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "many"), 4000, size=512, slices=8)
        yield from within_budget("4.2 GB of frames", scan, 1, "--iterations", 30, *SHORT, 20)
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "wide"), 80, size=2048, slices=32)
        few = ("--iterations", 4, *SHORT, 3)
        yield from within_budget("2048² × 32", scan, 2, *few)
        yield from within_budget("2048² × 32 on two workers", scan, 4, "--workers", 2, *few)
    with tempfile.TemporaryDirectory() as folder:
        beads = distrecon.simulate_idt(Path(folder, "beads"), size=640, slices=9, beads=120)
        yield from against_the_whole("Beads", beads["scan"], beads["truth"])
    if not absent("idt-algae"):
        yield from against_the_whole("Algae", DATA / "idt-algae")
