"""Peak memory of whole runs from TIFF files, at 512² × 8 slices with --cache 50MB.

Each run makes two passes over its frames, in blocks of 20.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, command
from benchmarks.scans import write_scan


def peak_megabytes(frames: int, workers: int) -> float:
    """Import and reconstruct in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "scan"), frames, size=512, slices=8)
        run = command(
            *("reconstruct", scan, "-o", f"{folder}/volume.ome.zarr", "--workers", workers),
            *("--cache", "50MB", "--iterations", frames // 80, "--tolerance", 0),
        )
    return run["peak_memory_bytes"] / 1e6


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for workers, where in ((0, "in process"), (2, "on two Ray workers")):
        few, many = peak_megabytes(160, workers), peak_megabytes(1600, workers)
        yield Figure(f"160 frames {where}", few, "MB")
        yield Figure(f"1600 frames {where}", many, "MB")
        yield Figure("Growth", 100 * (many / few - 1), "%", at_most=10)
