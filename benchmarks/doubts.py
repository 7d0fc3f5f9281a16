"""How often a sound scan raises a doubt, and how often a faulty one does not."""

import logging
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import distrecon
from benchmarks.harness import Figure
from benchmarks.pictures import absent
from benchmarks.real_volumes import FILES, real_volume
from tests import mistakes

SOUND = {"ct": 120, "odt": 40, "idt": 40}
FAULTY = 8
"""How many scans get each mistake."""


def run() -> Iterator[Figure]:
    """Yield the figures."""
    logging.getLogger("distrecon").setLevel(logging.ERROR)
    if absent("volumes"):
        return
    for modality, count in SOUND.items():
        alarms = sum(bool(false_alarm(modality, seed)) for seed in range(count))
        yield Figure(f"False alarms on {count} sound scans of {modality}", alarms, at_most=0)
    for modality in SOUND:
        for name, counts in outcomes(modality, range(FAULTY)).items():
            yield Figure(f"{modality}, {name}: missed, of {FAULTY}", counts["missed"], at_most=0)
            yield Figure("  doubted, but as another kind", counts["other"])


def sound_options(modality: str, seed: int) -> dict[str, Any]:
    """Draw a simulator's options. Every third scan is of a real volume."""
    rng = np.random.default_rng(seed)

    def one_of(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    options = {"seed": seed, "photons": round(10 ** rng.uniform(2, 6))}
    if modality == "ct":
        size, span = (
            one_of(24, 33, 48, 64, 97, 128, 200),
            one_of(90, 120, 150, 180, 180, 270, 360, 360),
        )
        options |= {"size": size, "slices": one_of(1, 2, 8, 16, 32 if size < 100 else 3)}
        options |= {"frames": one_of(12, 20, 32, 60, 120, 300), "span_deg": span}
        options["offset"] = round(
            rng.uniform(-1, 1) * size * one_of(0.05, 0.05 + 0.3 * (span == 360)), 2
        )
        own = {"shapes": one_of(0, 3, 24, 100)}
    elif modality == "odt":
        options |= {"size": (size := one_of(24, 32, 41, 56)), "slices": one_of(1, 8, size)}
        options |= {"frames": one_of(12, 24, 40, 80), "contrast": one_of(0.005, 0.02, 0.04)}
        own = {"beads": one_of(0, 3, 8)}
    else:
        options |= {"size": one_of(32, 48, 65, 96), "slices": one_of(1, 3, 9)}
        options |= {"frames": one_of(6, 12, 24, 48), "contrast": one_of(0.003, 0.01, 0.02)}
        own = {"beads": one_of(1, 4, 12), "diameter_um": one_of(0.5, 1, 2)}
    return options | (own if seed % 3 else {"sample": one_of(*FILES)})


def false_alarm(modality: str, seed: int) -> list[dict[str, str]]:
    """Return the doubts of a default run on a simulated scan."""
    options = sound_options(modality, seed)
    with tempfile.TemporaryDirectory() as folder:
        if "sample" in options:
            np.save(file := Path(folder, "sample.npy"), real_volume(options["sample"]))
            options["sample"] = str(file)
        scan = getattr(distrecon, f"simulate_{modality}")(Path(folder, "scan"), **options)["scan"]
        return distrecon.reconstruct(scan).summary["doubts"]


def outcomes(modality: str, seeds: range) -> Mapping[str, Counter[str]]:
    """Count, for each mistake, the doubts that are `right`, of an `other` kind, or `missed`."""
    table = getattr(mistakes, modality.upper())
    counts = {name: Counter[str]() for name in table}
    for seed in seeds:
        sound = _base(modality, seed)
        for name, mistake in table.items():
            doubts = distrecon.reconstruct(mistake.make(sound), solver="direct").summary["doubts"]
            kinds = [doubt["kind"] for doubt in doubts]
            counts[name]["right" if mistake.kind in kinds else "other" if kinds else "missed"] += 1
    return counts


def _base(modality: str, seed: int) -> Any:
    """Return a sound scan. They differ in size, in their views and, for CT, in their span."""
    size, frames = (64, 96, 128)[seed % 3], (48, 90)[seed // 2 % 2]
    if modality == "ct":
        return mistakes.Spheres(seed, size, 32, frames, span=(180, 360)[seed % 2])
    options = {"size": size // 2} if modality == "odt" else {"size": size, "slices": 7, "beads": 4}
    with tempfile.TemporaryDirectory() as folder:
        simulate = getattr(distrecon, f"simulate_{modality}")
        scan = simulate(Path(folder, "scan"), frames=frames // 2, seed=seed, **options)["scan"]
        return mistakes.as_arrays(scan)
