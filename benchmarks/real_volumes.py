"""Simulated scans of real volumes: the field of experts beside total variation at its best."""

import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

import distrecon
from benchmarks.harness import Figure, best_on_grid
from benchmarks.pictures import DATA, absent

FILES = {
    "concrete by X-rays": ("concrete_x-ray-bin16.tif", (1, 1, 1)),
    "concrete by neutrons": ("concrete_neutron-bin16.tif", (1, 1, 1)),
    "nuclei": ("nuclei.tif", (1, 2, 2)),
    "brain": ("brain_mni152_t1.tif", (2, 2, 2)),
}
"""Each volume's file, and how it is binned along (z, y, x)."""

SCANS: dict[str, tuple[str, dict[str, Any]]] = {
    "CT, few views": ("ct", {"slices": 16, "frames": 32}),
    "CT, low dose": ("ct", {"slices": 16, "frames": 128, "photons": 1000}),
    "CT, limited angle": ("ct", {"slices": 16, "frames": 96, "span_deg": 120}),
    "IDT": ("idt", {"size": 64, "slices": 13}),
    "ODT": ("odt", {"frames": 40, "contrast": 0.01, "photons": 3000}),
}


class Case(NamedTuple):
    """An imported scan, with the true values of its first channel."""

    dataset: str
    truth: np.ndarray

    def psnr_db(self, **options: Any) -> float:
        """Reconstruct, and return the PSNR over the truth's range."""
        found = distrecon.reconstruct(self.dataset, **options).volume.values[0]
        return 10 * math.log10(np.ptp(self.truth) ** 2 / np.square(found - self.truth).mean())

    def best(self, first: float = 1.0, **options: Any) -> tuple[float, float]:
        """Return the best strength on a grid with steps of √2, and its PSNR."""
        strength, cost = best_on_grid(lambda s: -self.psnr_db(strength=s, **options), first, 2**0.5)
        return strength, -cost


def real_volume(name: str) -> np.ndarray:
    """Return one of the volumes, binned."""
    file, binning = FILES[name]
    values = tifffile.imread(DATA / "volumes" / file).astype(np.float32)
    counts = np.floor_divide(values.shape, binning)
    whole = values[tuple(map(slice, counts * binning))]
    return whole.reshape(np.transpose([counts, binning]).ravel()).mean((1, 3, 5))


def simulated(folder: Path, modality: str, sample: np.ndarray | None, **options: Any) -> Case:
    """Simulate and import a scan of a volume, or else of the simulator's own shapes."""
    folder.mkdir(parents=True)
    if sample is not None:
        np.save(path := folder / "sample.npy", sample)
        options["sample"] = path
    made = getattr(distrecon, f"simulate_{modality}")(folder / "scan", **options)
    truth = distrecon.read_volume(made["truth"]).values[0]
    if modality == "idt":  # no frame shows a slice's level, so a result has its median at zero
        truth = truth - np.median(truth, (1, 2), keepdims=True)
    return Case(distrecon.import_scan(made["scan"], folder / "scan.zarr")["path"], truth)


def ball(volume: np.ndarray, side: int = 48) -> np.ndarray:
    """Return a ball from the volume's middle. A sample in ODT lies within the camera's view."""
    corner = (np.array(volume.shape) - side) // 2
    cube = volume[tuple(map(slice, corner, corner + side))]
    radii = np.linalg.norm(np.indices(cube.shape) - (side - 1) / 2, axis=0)
    return (cube - cube.min()) * (side / 2 - 2 - radii).clip(0, 1)


def compare(name: str, case: Case, is_ct: bool) -> Iterator[Figure]:
    """Yield how far each choice is above TV at its best. The first figure is that of foe."""
    strength, best = case.best(prior="tv")
    yield Figure(f"{name}: foe", case.psnr_db(prior="foe") - best, "dB", at_least=0)
    yield Figure(f"  TV's best PSNR, at the strength {strength:.2g}", best, "dB")
    yield Figure("  tv", case.psnr_db(prior="tv") - best, "dB")
    if is_ct:
        yield Figure("  icnn", case.psnr_db(prior="icnn") - best, "dB")
        strength, most = case.best(prior="foe")
        yield Figure(f"  foe at its best strength, {strength:.2g}", most - best, "dB")
        chosen = case.psnr_db(prior="foe", strength="auto")
        yield Figure("  foe with --strength auto", chosen - best, "dB", at_least=most - best - 0.5)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("volumes"):
        return
    for scan, (modality, options) in SCANS.items():
        gains = []
        for name in FILES:
            sample = ball(real_volume(name)) if modality == "odt" else real_volume(name)
            with tempfile.TemporaryDirectory() as folder:
                case = simulated(Path(folder, "case"), modality, sample, **options)
                figures = list(compare(f"{scan}, {name}", case, is_ct=modality == "ct"))
            gains.append(figures[0].value)
            yield from figures
        least = 1 if modality == "ct" else 0.5
        yield Figure(f"{scan}: foe, on average", statistics.fmean(gains), "dB", at_least=least)
