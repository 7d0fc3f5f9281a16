"""ODT under scanned illumination: spheres against their Mie fields, and textured samples."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.pictures import DATA, absent
from tests.mie import Sphere, ring

SIDE, FRAMES, NOISE = 56, 32, 0.005
SPHERES = (  # radius in µm, delta_n, the illumination's NA, the objective's, the pixel in µm
    (1.0, 0.01, 1.0, 1.2, 0.12),
    (2.0, 0.02, 1.0, 1.2, 0.12),
    (2.0, -0.02, 0.8, 1.0, 0.14),
    (2.5, 0.05, 0.8, 1.0, 0.14),
    (3.5, 0.015, 0.4, 0.65, 0.22),
)


def spheres() -> Iterator[Figure]:
    """Yield each sphere's recovered contrast and error."""
    generator = np.random.default_rng(0)
    for radius_um, delta_n, na, objective_na, pixel_um in SPHERES:
        sphere = Sphere(radius_um, delta_n, (0.2, 0.48 * SIDE * pixel_um, 0.51 * SIDE * pixel_um))
        scan = sphere.scan(SIDE, ring(FRAMES, na), objective_na=objective_na, pixel_um=pixel_um)
        scan["frames"] += generator.normal(0, NOISE, (*scan["frames"].shape, 2)) @ [1, 1j]
        direct, found = (
            distrecon.reconstruct(scan, **o).volume for o in ({"solver": "direct"}, {})
        )
        name = f"radius {radius_um} µm, delta_n {delta_n}, NA {na} of {objective_na}: contrast"
        yield Figure(name, sphere.contrast_in(found), at_least=0.9)
        yield Figure("  error", sphere.error_of(found), at_most=0.6 * sphere.error_of(direct))
        yield Figure("  contrast of the direct solution", sphere.contrast_in(direct))
        yield Figure("  error of the direct solution", sphere.error_of(direct))


def nuclei() -> Iterator[Figure]:
    """Yield the errors on a measured volume that fills the whole view."""
    values = tifffile.imread(DATA / "volumes" / "nuclei.tif")[::2, ::4, ::4].astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        np.save(sample := Path(folder, "sample.npy"), (values - np.median(values)).clip(0))
        options = {"size": SIDE, "frames": FRAMES, "illumination_na": 0.9, "contrast": 0.05}
        made = distrecon.simulate_odt(Path(folder, "scan"), sample=sample, **options)
        truth = distrecon.read_volume(made["truth"])["delta_n"]
        for name, chosen in (("the default", {}), ("direct", {"solver": "direct"})):
            found = distrecon.reconstruct(made["scan"], **chosen).volume["delta_n"]
            yield Figure(f"nuclei, {name}: error", relative_error(found, truth))


def run() -> Iterator[Figure]:
    """Yield the figures."""
    yield from spheres()
    if not absent("volumes"):
        yield from nuclei()
