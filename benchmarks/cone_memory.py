"""A cone-beam volume of 1024³ by FDK under --memory 4GB, and its error from the truth."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.cone_scan import simulation_of
from benchmarks.harness import Figure, relative_error
from benchmarks.out_of_core import within_budget
from distrecon.io.volume import Planes, open_volume
from distrecon.modalities.ct.simulation.samples import built_in_sample
from distrecon.modalities.ct.simulation.scan import known_keys

VIEWS, PHOTONS = 90, 60_000
_BLOCKS = 32  # along each side of the volume


def write_scan(folder: Path, size: int) -> Planes:
    """Write scan.toml and TIFFs of 16-bit counts without noise, and return the truth.

    Unlike `simulate ct`, this computes only those slices of the truth that are asked for.
    """
    simulation = simulation_of(size, VIEWS)
    sample = built_in_sample(simulation, np.zeros((VIEWS, 2)), np.random.default_rng(0))
    for index, integrals in enumerate(sample.views):
        counts = np.rint(PHOTONS * np.exp(-integrals)).astype(np.uint16)
        tifffile.imwrite(folder / f"view_{index:04}.tif", counts)
    tifffile.imwrite(folder / "flat.tif", np.full((size, size), PHOTONS, np.uint16))
    keys = {"modality": "ct", "frames": "view_*.tif", "flats": "flat.tif", **known_keys(simulation)}
    keys |= {"angles_deg": simulation.angles_deg.tolist(), "centre": simulation.centre}
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    (folder / "scan.toml").write_text("".join(lines))
    return sample.truth


def block_means(volume: Planes) -> np.ndarray:
    """Return evenly spaced slices as means over squares, which hide the streaks of few views."""
    step = volume.shape[1] // _BLOCKS
    planes = np.stack([volume[0, z] for z in range(step // 2, volume.shape[1], step)])
    return planes.reshape(_BLOCKS, _BLOCKS, step, _BLOCKS, step).mean((2, 4))


def run(size: int = 1024, gigabytes: float = 4) -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as name:
        truth, scan = write_scan(Path(name), size), Path(name, "scan.toml")
        yield from within_budget(f"{size}³", scan, gigabytes, "--solver=direct")
        volume = open_volume(str(scan.with_name("v.zarr")))
        assert volume.shape == truth.shape
        found, expected = block_means(volume), block_means(truth)
    body = expected > 0
    error = 100 * relative_error(found[body], expected[body])
    yield Figure(f"  error within the sample, in {_BLOCKS} slices", error, "%", at_most=5)
