"""What calibration finds and gains on simulated microscopes and the algae, and its time."""

import contextlib
import tempfile
import time
from collections.abc import Iterator

import numpy as np

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.pictures import DATA, absent
from tests.measured import YARDSTICK

FAULTS = {
    "A perfect microscope": {},
    "Astigmatism": {"astigmatism_rad": 0.5},
    "Coma": {"coma_rad": 0.5},
    "Spherical aberration": {"spherical_rad": 0.5},
    "A turned and shifted board": {"board_turn_deg": 3, "board_shift_na": 0.01},
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        perfect = 0.0
        for name, fault in FAULTS.items():
            made = distrecon.simulate_idt(f"{folder}/{name}", **fault)
            truth = distrecon.read_volume(made["truth"]).values
            given, found = (
                relative_error(
                    distrecon.reconstruct(made["scan"], calibrate=how).volume.values, truth
                )
                for how in ("none", "auto")
            )
            perfect = perfect or given
            yield Figure(f"{name}: error as given", given)
            yield Figure("  calibrated", found, at_most=(1.15 if fault else 1.02) * perfect)
        many = {"size": 384, "slices": 9, "frames": 300, "dark_field": 100, "astigmatism_rad": 0.5}
        scan = distrecon.simulate_idt(f"{folder}/many", **many, beads=40, diameter_um=1)["scan"]
        yield Figure("300 bright and 100 dark frames: calibration", _seconds(scan), "s", at_most=20)
    if not absent("idt-algae"):
        for options in ({}, {"nonnegative": True}):
            result = distrecon.reconstruct(DATA / "idt-algae", **YARDSTICK, **options)
            score, values = result.summary["holdout_explained"], result.volume["delta_n"]
            yield Figure(f"Algae yardstick {options}", score, at_least=0.905)
            yield Figure(
                "  negative share of the energy",
                np.square(values.clip(max=0)).sum() / np.square(values).sum(),
            )
        yield Figure("Whole algae scan: calibration", _seconds(DATA / "idt-algae"), "s", at_most=20)


class _CalibratedError(Exception):
    pass


def _seconds(scan: object) -> float:
    """Return the time of a run's calibration. The run ends there."""
    times = []

    def watch(stage: str, *_: object) -> None:
        if times or stage == "Calibrating":
            times.append(time.perf_counter())
        if len(times) > 1:
            raise _CalibratedError

    with contextlib.suppress(_CalibratedError):
        distrecon.reconstruct(scan, model="multislice", progress=watch)
    return times[1] - times[0]
