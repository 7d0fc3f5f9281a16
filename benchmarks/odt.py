"""ODT beside ODTbrain on its full-wave phantom, and the measured HL60 cell."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import distrecon
from benchmarks.harness import Figure, race, relative_error
from benchmarks.pictures import DATA, absent
from tests.measured import MEDIUM, PIXELS_PER_WAVELENGTH, fdtd, hl60

METHODS = {
    "direct": {"solver": "direct"},
    "the default": {},
    "multislice": {"model": "multislice"},
}


def by_odtbrain(scan: dict[str, Any]) -> np.ndarray:
    """Return delta_n as ODTbrain's own example for these data finds it."""
    import odtbrain

    optics = {"res": PIXELS_PER_WAVELENGTH, "nm": MEDIUM}
    distance = scan["distance_um"] / scan["pixel_um"]
    rytov = odtbrain.sinogram_as_rytov(scan["frames"])
    potential = odtbrain.backpropagate_2d(rytov, scan["angles_rad"], lD=distance, **optics)
    return odtbrain.odt_to_ri(potential, **optics).real - MEDIUM


def phantom(every: int) -> Iterator[Figure]:
    """Yield the errors and times from every so many views."""
    scan, truth = fdtd(DATA / "odt-odtbrain", every)
    yield Figure(f"{100 // every} views, ODTbrain", relative_error(by_odtbrain(scan), truth))
    yield Figure("  time", race({"": lambda: by_odtbrain(scan)}, 3, 0)[""], "s")
    for name, options in METHODS.items():
        result = distrecon.reconstruct(scan, **options)
        error = relative_error(result.volume["delta_n"][0], truth)
        yield Figure(f"{100 // every} views, {name}", error, at_most=None if options else 0.165)
        yield Figure("  time", result.summary["seconds"], "s")


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("odt-odtbrain"):
        return
    yield from phantom(1)
    yield from phantom(5)
    with tempfile.TemporaryDirectory() as folder:
        scan = hl60(DATA / "odt-odtbrain", Path(folder))
        for name in ("direct", "the default"):
            result = distrecon.reconstruct(scan, holdout=8, **METHODS[name])
            low, high = np.quantile(
                1.335 + result.volume["delta_n"][(slice(50, 90),) * 3], [0.01, 0.99]
            )
            yield Figure(
                f"HL60, {name}: held-out variance explained", result.summary["holdout_explained"]
            )
            yield Figure("  index of the middle 40³ voxels, first percentile", low, at_least=1.34)
            yield Figure("  last percentile", high, at_most=1.38)
            yield Figure("  time", result.summary["seconds"], "s")
