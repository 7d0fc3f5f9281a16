"""The GPU memory that the planner expects, over the most that the torch path holds in a whole run.

The tensors are counted on the tests' simulated GPU, which keeps them on the CPU. The scans are
small, and so is the batch, which is about as large as a volume.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure
from tests.simulated_gpu import planned_over_held

_SCANS = {
    "IDT": (distrecon.simulate_idt, {"size": 64, "slices": 16, "frames": 16, "beads": 4}),
    "CT": (distrecon.simulate_ct, {"size": 64, "slices": 96, "frames": 32}),
    "flat CT": (distrecon.simulate_ct, {"size": 64, "slices": 32, "frames": 256}),
    "cone": (distrecon.simulate_ct, {"size": 56, "slices": 56, "frames": 12, "geometry": "cone"}),
    "ODT": (distrecon.simulate_odt, {"size": 56, "slices": 40, "frames": 8, "beads": 2}),
}
_RUNS = [
    ("IDT", {}),
    ("IDT", {"prior": "foe"}),
    ("IDT", {"loss": "l1"}),
    ("IDT", {"solver": "direct"}),
    ("IDT", {"solver": "admm"}),
    ("IDT", {"solver": "pde"}),
    ("IDT", {"solver": "pdhg"}),
    ("IDT", {"solver": "fista", "prior": "wavelet"}),
    ("IDT", {"model": "multislice", "quick_epochs": 0}),
    ("CT", {}),
    ("CT", {"solver": "direct"}),
    ("CT", {"prior": "icnn"}),
    ("flat CT", {"projector": "fourier"}),
    ("flat CT", {"loss": "poisson", "prior": "tv", "block_size": 128}),
    ("cone", {"warm_start": False}),
    ("ODT", {}),
    ("ODT", {"model": "multislice"}),
]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        datasets = {}
        for name, (simulate, options) in _SCANS.items():
            scan = simulate(Path(folder, name), **options)["scan"]
            datasets[name] = distrecon.import_scan(scan, Path(folder, f"{name}.zarr"))["path"]
        for name, options in _RUNS:
            ratio = planned_over_held(datasets[name], **options)
            title = ", ".join([name, *map(str, options.values())])
            yield Figure(f"{title}: planned over held", ratio, at_least=0.75, at_most=1.25)
