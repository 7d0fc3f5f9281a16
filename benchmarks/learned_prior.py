"""The field of experts in CT: fine pores, uniform rods, and its cost beside TV."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.ndimage
import torch

import distrecon
from benchmarks.harness import Figure, command, race
from benchmarks.real_volumes import simulated
from distrecon.priors import PRIORS, PriorOptions
from distrecon.priors.experts import energy
from distrecon.priors.experts.gradient import Gradient, gradient_of
from distrecon.priors.experts.weights import ExpertWeights
from distrecon.priors.patches import PatchedDenoiser

METHODS = {
    "FBP": {"solver": "direct"},
    "tv": {"prior": "tv"},
    "foe": {"prior": "foe"},
    "foe at the strength 0.7": {"prior": "foe", "strength": 0.7},
}


def pores(folder: Path, photons: int) -> Iterator[Figure]:
    """Yield the contrast of empty cubes of two voxels in a uniform rod, and the noise around."""
    places = np.arange(112) - 55.5
    rod = np.tile((52 - np.hypot(places[:, None], places)).clip(0, 1), (16, 1, 1))
    for z, y, x in np.ndindex(2, 6, 6):
        rod[3 + 8 * z :, 25 + 11 * y :, 25 + 11 * x :][:2, :2, :2] = 0
    case = simulated(folder, "ct", rod, frames=180, photons=photons)
    level = case.truth.max()
    solid = case.truth > 0.999 * level
    inside = scipy.ndimage.binary_fill_holes(solid) & ~solid
    around, noises = scipy.ndimage.binary_erosion(solid, iterations=3), {}
    for name, options in METHODS.items():
        found = distrecon.reconstruct(case.dataset, **options).volume["mu"]
        contrast, noises[name] = (
            (found[around].mean() - found[inside].mean()) / level,
            found[around].std(),
        )
        least, most = (0.6, 0.25) if name == "foe" else (None, None)
        yield Figure(f"{photons} photons, {name}: the pores' contrast", contrast, at_least=least)
        yield Figure("  noise, over FBP's", noises[name] / noises["FBP"], at_most=most)


def rod(folder: Path, photons: int) -> Iterator[Figure]:
    """Yield the PSNR on the simulator's rod, whose uniform parts are what TV is made for."""
    case = simulated(folder, "ct", None, photons=photons)
    by_tv = case.psnr_db(prior="tv")
    yield Figure(f"A rod with {photons} photons: tv", by_tv, "dB")
    yield Figure("  tv at its best strength", case.best(1.4, prior="tv")[1], "dB")
    yield Figure("  foe", case.psnr_db(prior="foe"), "dB", at_least=by_tv - 0.5)


def whole_commands(folder: Path) -> Iterator[Figure]:
    """Yield the time and the memory of a default run, over those of one with TV."""
    scan = distrecon.simulate_ct(folder / "rod", size=512, slices=64, frames=360)["scan"]
    runs = {}
    for prior in ("tv", "foe"):
        line = "reconstruct", scan, "-o", folder / "v.zarr", "--overwrite", f"--prior={prior}"
        command(*line, "--crop=0:1,:", "--iterations=1")  # compiles the kernels
        runs[prior] = done = command(*line)
        yield Figure(
            f"512² × 64, {prior}, {done['iterations']} iterations", done["wall_seconds"], "s"
        )
        yield Figure("  peak memory", done["peak_memory_bytes"] / 1e9, "GB")
    for key, most in (("wall_seconds", 2), ("peak_memory_bytes", 1.3)):
        yield Figure(f"{key} of foe over tv", runs["foe"][key] / runs["tv"][key], at_most=most)


def kernel() -> Iterator[Figure]:
    """Yield the time of one gradient beside torch's, and of one denoising beside TV's."""
    levels, x = (
        energy.fitted_levels(ExpertWeights.read().state, (1, 1, 1)),
        torch.randn(32, 160, 320),
    )
    add_gradient, total = gradient_of(levels, x), torch.zeros_like(x)
    seconds = race(
        {
            "the kernel": lambda: add_gradient(x, 1.0, total),
            "plain torch": lambda: Gradient(levels, x)(x, 1.0, total),
        },
        rounds=3,
    )
    volume = torch.randn(1, 64, 512, 512)
    denoisers = {name: PatchedDenoiser(PRIORS[name](PriorOptions())) for name in ("tv", "foe")}
    calls = race({name: lambda d=each: d(volume, 20**0.5) for name, each in denoisers.items()}, 3)
    for name, each in seconds.items():
        yield Figure(f"A voxel's gradient by {name}", 1e9 * each / x.numel(), "ns")
    for name, each in calls.items():
        yield Figure(f"A voxel's denoising by {name}", 1e9 * each / volume.numel(), "ns")


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        for photons in (1000, 10_000):
            yield from pores(Path(folder, str(photons)), photons)
        for photons in (1000, 10_000):
            yield from rod(Path(folder, f"rod-{photons}"), photons)
        yield from whole_commands(Path(folder))
    yield from kernel()
