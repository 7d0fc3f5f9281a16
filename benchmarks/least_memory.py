"""The peak memory of whole commands at the least --memory that the planner accepts.

Each is a first run, which also compiles its kernels. That takes the most.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

import distrecon
from benchmarks.harness import Figure, command
from tests.processes import as_flags

SCANS = {
    distrecon.simulate_idt: (
        {"size": 128, "slices": 12, "frames": 24},
        (
            {"model": "born"},
            {"model": "multislice"},
            {"prior": "cnn"},
            {"workers": 2, "distribute": "blocks"},
        ),
    ),
    distrecon.simulate_ct: (
        {"size": 256, "slices": 6, "frames": 180},
        ({}, {"prior": "tv"}, {"prior": "tv", "workers": 2, "distribute": "volume"}),
    ),
    distrecon.simulate_odt: (
        {"size": 96, "slices": 24, "frames": 24},
        ({"model": "rytov"}, {"model": "born"}, {"model": "multislice"}),
    ),
}


def least_gigabytes(scan: str, options: dict[str, Any]) -> float:
    """Return the budget that the refusal of a tiny one names."""
    try:
        distrecon.plan(scan, memory="1MB", **options)
    except distrecon.InputError as refusal:
        return float(re.findall(r"would fit with --memory (\S+)GB", str(refusal))[0])
    raise RuntimeError("A budget of 1 MB was accepted.")


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for simulate, (sizes, runs) in SCANS.items():
        with tempfile.TemporaryDirectory() as folder:
            scan = simulate(f"{folder}/scan", **sizes)["scan"]
            for number, options in enumerate(runs):
                least, flags = least_gigabytes(scan, options), as_flags(options)
                line = "-o", f"{folder}/{number}.zarr", f"--memory={least}GB", "--iterations=2"
                with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/{number}"):
                    done = command("reconstruct", scan, *line, *flags)
                name = f"{done['geometry']['modality']} {' '.join(flags)}"
                yield Figure(name, done["peak_memory_bytes"] / 1e9, "GB", at_most=least)
