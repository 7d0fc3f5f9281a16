"""One whole multi-slice reconstruction of 1024² × 32 slices, on two Ray workers."""

import tempfile
from collections.abc import Iterator

import distrecon
from benchmarks.harness import Figure, planned_run, planned_share, relative_error
from benchmarks.scans import SIZE, SLICES
from benchmarks.scattering import DENSE, MODELS

ITERATIONS = 25
BLOCKS = "--workers", 2, "--distribute", "blocks"


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"size": SIZE, "slices": SLICES, "frames": 16, "beads": 100, **DENSE}
        scan = distrecon.simulate_idt(f"{folder}/beads", **options)
        for model in MODELS:
            output, options = f"{folder}/{model}.ome.zarr", ("--model", model, *BLOCKS)
            done = planned_run(scan["scan"], "-o", output, *options, "--iterations", ITERATIONS)
            found, truth = (distrecon.read_volume(at)["delta_n"] for at in (output, scan["truth"]))
            yield Figure(f"{model}, {done['iterations']} iterations", done["wall_seconds"], "s")
            yield planned_share(done)
            yield Figure("  peak memory", done["peak_memory_bytes"] / 1e9, "GB")
            yield Figure("  as planned", done["plan"]["peak_memory_bytes"] / 1e9, "GB")
            yield Figure("  relative error of delta_n", relative_error(found, truth))
