"""Whole commands with default settings, on simulated beads and on the measured algae.

The algae are read from $DISTRECON_DATA/idt-algae; docs/development.md says where they come from.
"""

import tempfile
from collections.abc import Iterator

import distrecon
from benchmarks.harness import Figure, planned_run, planned_share, relative_error
from benchmarks.pictures import DATA, absent
from tests.measured import YARDSTICK


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        output = ("-o", f"{folder}/volume.ome.zarr", "--overwrite")
        for frames in (48, 480):
            scan = distrecon.simulate_idt(f"{folder}/{frames}", frames=frames)
            truth = distrecon.read_volume(scan["truth"]).values
            volume = distrecon.reconstruct(scan["scan"]).volume.values
            error = relative_error(volume, truth)
            yield Figure(f"Beads from {frames} frames: relative error", error)

        algae = DATA / "idt-algae" / "scan.toml"
        if absent("idt-algae"):
            return
        held_out = distrecon.reconstruct(algae, **YARDSTICK).summary["holdout_explained"]
        yield Figure("Algae yardstick: held-out variance explained", held_out, at_least=0.905)
        for workers in (0, 2):
            whole = planned_run(algae, *output, "--workers", workers)
            name = f"Whole algae scan, --workers {workers}, {whole['iterations']} iterations"
            yield Figure(name, whole["wall_seconds"], "s", at_most=120)
            yield planned_share(whole)
            yield Figure("  peak memory", whole["peak_memory_bytes"] / 1e9, "GB")
