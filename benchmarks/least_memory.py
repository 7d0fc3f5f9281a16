"""The peak memory of whole commands at the least --memory that the planner accepts.

Each is a first run, which also compiles its kernels. That takes the most.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from unittest import mock

import distrecon
from benchmarks.harness import Figure, command

SCANS = {
    distrecon.simulate_idt: ({"size": 128, "slices": 12, "frames": 24}, ("born", "multislice")),
    distrecon.simulate_ct: ({"size": 256, "slices": 6, "frames": 180}, ("parallel",)),
    distrecon.simulate_odt: (
        {"size": 96, "slices": 24, "frames": 24},
        ("rytov", "born", "multislice"),
    ),
}


def least_gigabytes(scan: str, model: str) -> float:
    """Return the budget that the refusal of a tiny one names."""
    try:
        distrecon.plan(scan, model=model, memory="1MB")
    except distrecon.InputError as refusal:
        return float(re.findall(r"would fit with --memory (\S+)GB", str(refusal))[0])
    raise RuntimeError("A budget of 1 MB was accepted.")


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for simulate, (options, models) in SCANS.items():
        with tempfile.TemporaryDirectory() as folder:
            scan = simulate(f"{folder}/scan", **options)["scan"]
            for model in models:
                least = least_gigabytes(scan, model)
                given = f"--model={model}", f"--memory={least}GB", "--iterations=2"
                with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/{model}"):
                    done = command("reconstruct", scan, "-o", f"{folder}/{model}.zarr", *given)
                name = (
                    f"{done['geometry']['modality']}, {model}, in {done['parameters']['regions']}"
                )
                yield Figure(name, done["peak_memory_bytes"] / 1e9, "GB", at_most=least)
