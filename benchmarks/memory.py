"""Peak memory of whole runs from TIFF files, at 512² × 8 slices with --cache 50MB.

Each run makes two passes over its frames, in blocks of 20.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, planned_run, planned_share
from benchmarks.scans import write_scan


def two_passes(frames: int, workers: int) -> dict[str, Any]:
    """Import and reconstruct in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "scan"), frames, size=512, slices=8)
        return planned_run(
            *(scan, "-o", f"{folder}/volume.ome.zarr", "--workers", workers),
            *("--cache", "50MB", "--iterations", frames // 80, "--tolerance", 0),
        )


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for workers, where in ((0, "in process"), (2, "on two Ray workers")):
        peaks = []
        for frames in (160, 1600):
            done = two_passes(frames, workers)
            peaks.append(done["peak_memory_bytes"] / 1e6)
            yield Figure(f"{frames} frames {where}", peaks[-1], "MB")
            yield Figure("  time", done["seconds"], "s")
            yield planned_share(done)
        yield Figure("Growth", 100 * (peaks[1] / peaks[0] - 1), "%", at_most=10)
