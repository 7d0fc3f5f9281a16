"""What zingers and ring removal do to a volume, and what the import's checks cost."""

import contextlib
import functools
import logging
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import zarr

import distrecon
from benchmarks.harness import Figure, race, relative_error
from benchmarks.pictures import absent
from benchmarks.real_volumes import FILES, real_volume
from distrecon.modalities.ct.importing.counts import Correction
from distrecon.numerics.row_filters import bridge_gaps
from tests.mistakes import BEAM, Spheres

_CHECKS = {
    "distrecon.pipeline.reconstruct.check_planned": {},
    "distrecon.modalities.ct.importing.rings.report_rings": None,
    "distrecon.modalities.idt.importing.background.mask_zingers": 0,
}
_TIMED = {
    "CT, 512² × 32 from 360 views": ("ct", {"size": 512, "slices": 32, "frames": 360}),
    "IDT, 256² × 17 from 48 frames": ("idt", {"size": 256}),
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    logging.getLogger("distrecon").setLevel(logging.ERROR)
    if absent("volumes"):
        return
    with tempfile.TemporaryDirectory() as folder:
        scans = [_textured(name, Path(folder)) for name in FILES]
        for solver in ("direct", "ipa-vr"):
            ratio = max(_with_zingers(scan, truth, solver) for scan, truth in scans)
            yield Figure(f"Error with zingers over that without, {solver}", ratio, at_most=1.1)
        stripeless = [scan for scan, _ in scans] + [
            Spheres(n, 128, 4, 180).scan() for n in range(8)
        ]
        change = 100 * max(map(_ring_change, stripeless))
        yield Figure("Largest change by ring removal, without stripes", change, "%", at_most=0.5)
        for name, (modality, options) in _TIMED.items():
            scan = getattr(distrecon, f"simulate_{modality}")(Path(folder, modality), **options)
            yield from _costs(name, scan["scan"], Path(folder, "v.ome.zarr"))


def _textured(name: str, folder: Path) -> tuple[dict[str, Any], np.ndarray]:
    """Return a scan of a real volume with an exact flat, and its truth."""
    np.save(sample := folder / "sample.npy", real_volume(name))
    options = {"sample": str(sample), "slices": 8, "photons": 1e9, "pixel_um": 1000}
    scan = distrecon.simulate_ct(folder / name, **options)["scan"]
    dataset = distrecon.import_scan(scan, folder / name / "d.zarr")
    bridge_gaps(integrals := zarr.open_group(dataset["path"])["frames"][:])
    light = BEAM * np.exp(-integrals)
    keys = {"modality": "ct", "angles_deg": dataset["geometry"]["angles_deg"], "flats": BEAM}
    truth = distrecon.read_volume(folder / name / "truth.ome.zarr").values
    return keys | {"frames": np.random.default_rng(0).poisson(light)}, truth


def _with_zingers(scan: dict[str, Any], truth: np.ndarray, solver: str) -> float:
    rng, frames = np.random.default_rng(1), scan["frames"]
    hit = frames + (rng.random(frames.shape) < 1 / 500) * rng.uniform(0.2, 3, frames.shape) * BEAM
    spoilt, sound = (
        relative_error(
            distrecon.reconstruct(scan | {"frames": f}, solver=solver).volume.values, truth
        )
        for f in (hit, frames)
    )
    return spoilt / sound


def _ring_change(scan: dict[str, Any]) -> float:
    on, off = (
        distrecon.reconstruct(scan | {"remove_rings": each}, solver="direct").volume.values
        for each in (True, False)
    )
    return float(abs(on - off).max() / np.median(off[off > off.max() / 5]))


def _skip(result: object, *_: object) -> object:
    return result


def _costs(name: str, scan: str, output: Path) -> Iterator[Figure]:
    for solver in ("direct", "ipa-vr"):

        def checked(solver: str = solver) -> None:
            distrecon.reconstruct(scan, output, solver=solver, overwrite=True)

        def unchecked(checked: Callable[[], None] = checked) -> None:
            with contextlib.ExitStack() as patches:
                patches.enter_context(
                    mock.patch.object(Correction, "mask_zingers", functools.partial(_skip, 0))
                )
                for target, result in _CHECKS.items():
                    patches.enter_context(mock.patch(target, functools.partial(_skip, result)))
                checked()

        rounds = {"rounds": 3} if solver == "direct" else {"rounds": 1, "warm_up": 0}
        seconds = race({"with": checked, "without": unchecked}, **rounds)
        yield Figure(f"{name}, {solver}: with the checks", seconds["with"], "s")
        yield Figure("  over the time without", seconds["with"] / seconds["without"], at_most=1.1)
