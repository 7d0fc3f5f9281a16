"""The measured walnut and needle, and a stack of discs: what is found, and how well it fits."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.pictures import DATA, absent
from tests import spheres
from tests.measured import walnut


def of_the_walnut() -> Iterator[Figure]:
    """Reconstruct every eighth view, and predict the others."""
    every, some = (walnut(DATA / "ct-walnut-cone", slice(0, 240, step)) for step in (1, 8))
    unseen = distrecon.operator(every, exclude=list(range(0, 240, 8)))
    errors = []
    for name, options in {"FDK": {"solver": "direct"}, "the default": {}}.items():
        result = distrecon.reconstruct(some, **options)
        errors.append(float((unseen(result.volume.values) - unseen.frames).square().nanmean()))
        yield Figure(f"The walnut from 30 views, by {name}", result.summary["seconds"], "s")
    yield Figure("  its centre, which is 127.5", result.summary["calibration"]["centre"])
    yield Figure("  the default's squared error over FDK's", errors[1] / errors[0], at_most=0.25)


def of_the_needle() -> Iterator[Figure]:
    """Compare the misfit of FBP without and with the alignment."""
    raw, aligned = (
        distrecon.reconstruct(DATA / "et-needle" / "HAADF.mrc", solver="direct", align=each).summary
        for each in (False, True)
    )
    yield Figure("The needle, aligned", aligned["seconds"], "s")
    ratio = (1 - aligned["fit_explained"]) / (1 - raw["fit_explained"])
    yield Figure("  its squared misfit over that of the raw frames", ratio, at_most=1 / 3)


def of_simulated_scans(folder: Path) -> Iterator[Figure]:
    """Find a planted offset and tilt, and compare the errors far from the midplane."""
    cone = {"geometry": "cone", "frames": 90}
    made = distrecon.simulate_ct(folder / "tilted", size=128, offset=5, axis_tilt_deg=1, **cone)
    found = distrecon.reconstruct(made["scan"], solver="direct").summary["calibration"]
    yield Figure("An offset of 5 is missed by", abs(found["centre"] - 68.5), "px", at_most=0.2)
    yield Figure("A tilt of 1° is missed by", abs(found["axis_tilt_deg"] - 1), "°", at_most=0.1)
    np.save(discs := folder / "discs.npy", spheres.stack_of_discs(64, 7))
    for name, sample in {"discs": {"sample": discs}, "grains": {}}.items():
        made = distrecon.simulate_ct(folder / name, size=64, **cone, **sample)
        truth, far = distrecon.read_volume(made["truth"])["mu"], np.r_[0:20, 44:64]
        fdk, default = (
            relative_error(
                distrecon.reconstruct(made["scan"], **each).volume["mu"][far], truth[far]
            )
            for each in ({"solver": "direct"}, {})
        )
        yield Figure(
            f"Off the midplane, the error on {name} over FDK's", default / fdk, at_most=0.5
        )


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        yield from of_simulated_scans(Path(folder))
    if not absent("ct-walnut-cone"):
        yield from of_the_walnut()
    if not absent("et-needle"):
        yield from of_the_needle()
