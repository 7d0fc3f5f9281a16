"""One whole IDT reconstruction of 2048² × 32 from TIFF files, on four workers that share it."""

import math
import tempfile
from collections.abc import Iterator

import numpy as np

import distrecon
from benchmarks.harness import Figure, planned_share
from benchmarks.probe import measure
from distrecon.io.volume import open_volume

SAMPLE = {"size": 2048, "slices": 32, "frames": 24, "beads": 1000}
OPTIONS = {"workers": 4, "distribute": "volume"}


def error_of_delta_n(output: str, truth: str) -> float:
    """Return the relative error, a slice at a time."""
    found, true = open_volume(output), open_volume(truth)
    planes = ((found[0, z], true[0, z]) for z in range(true.shape[1]))
    error, size = np.sum([(np.square(a - b).sum(), np.square(b).sum()) for a, b in planes], axis=0)
    return math.sqrt(error / size)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan, output = distrecon.simulate_idt(f"{folder}/beads", **SAMPLE), f"{folder}/v.ome.zarr"
        done = measure(scan["scan"], output=output, **OPTIONS)
        summary = done.summary
        plan = distrecon.plan(
            scan["scan"], iterations=summary["iterations"], tolerance=0, **OPTIONS
        )
        yield Figure(
            f"The whole run, of {summary['iterations']} iterations", summary["seconds"], "s"
        )
        yield planned_share({**summary, "plan": distrecon.plan(scan["scan"], **OPTIONS)})
        yield Figure("The largest worker", done.worker_bytes / 1e9, "GB", at_most=5.5)
        yield Figure("  as planned", plan["worker_memory_bytes"] / 1e9, "GB")
        yield Figure("The driver", done.driver_bytes / 1e9, "GB", at_most=5.5)
        yield Figure("All processes", summary["peak_memory_bytes"] / 1e9, "GB")
        yield Figure("  as planned", plan["peak_memory_bytes"] / 1e9, "GB")
        yield Figure("Traffic", summary["traffic_bytes"] / 1e9, "GB")
        yield Figure("  as planned", plan["traffic_bytes"] / 1e9, "GB")
        yield Figure(
            "Processor time of the busiest worker's iteration", done.processor_seconds, "s"
        )
        yield Figure("  as planned", plan["seconds_per_iteration"], "s")
        yield Figure("Relative error of delta_n", error_of_delta_n(output, scan["truth"]))
