"""CT at a beamline's size, as whole commands: the preview, FBP beside algotom, and the default."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch

import distrecon
from benchmarks.harness import Figure, command, race
from distrecon.io.volume import open_volume
from tests import discs

VIEWS, COLUMNS, SLICES = 1801, 2560, 64
PHOTONS, DARK, OFFSET = 10_000, 100, 7.3
_GRAINS, _NOISE_FRAMES = 150, 8


def sample(side: int) -> list[tuple[float, float, float, float]]:
    """Return a rod with grains and pores of many sizes, as discs (y, x, radius, mu)."""
    random, mu = np.random.default_rng(0), 1.2 / side
    found = [(0.02 * side, -0.01 * side, 0.44 * side, mu)]
    while len(found) <= _GRAINS:
        (y, x), radius = (
            random.uniform(-0.38, 0.38, 2) * side,
            0.04 * side * 0.04 ** random.random(),
        )
        is_free = all(np.hypot(y - a, x - b) > radius + r for a, b, r, _ in found[1:])
        if is_free and np.hypot(y, x) + radius < 0.4 * side:
            found.append((y, x, radius, mu * random.choice([-1, 0.3, 1])))
    return found


def write_scan(path: Path, views: int, rows: int, columns: int) -> Path:
    """Write the rod as a Data Exchange file of 16-bit counts, with a chunk for each frame."""
    angles, random = np.linspace(0, 180, views), np.random.default_rng(1)
    centre = (columns - 1) / 2 + OFFSET
    light = PHOTONS * np.exp(-discs.sinogram(sample(columns), angles, columns, centre))
    noise = random.standard_normal((_NOISE_FRAMES * rows * columns), np.float32)
    with h5py.File(path, "w") as file:
        data = file.create_dataset(
            "exchange/data", (views, rows, columns), np.uint16, chunks=(1, rows, columns)
        )
        for view, line in enumerate(light.astype(np.float32)):
            own = noise[random.integers(len(noise) - rows * columns) :][: rows * columns]
            data[view] = line + np.sqrt(line) * own.reshape(rows, columns) + (DARK + 0.5)
        flats = random.poisson(PHOTONS, (20, rows, columns)) + DARK
        file["exchange/data_white"] = flats.astype(np.uint16)
        file["exchange/data_dark"] = np.full((5, rows, columns), DARK, np.uint16)
        file["exchange/theta"] = angles
    return path


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan = write_scan(folder / "scan.h5", VIEWS, SLICES, COLUMNS)
        yield from _previews(scan)
        fbp = _reconstructed(scan, "--solver=direct")
        each = fbp["wall_seconds"] / SLICES
        yield Figure("FBP, from the raw file to the volume, a slice", each, "s", at_most=1)
        yield Figure("  its memory", fbp["peak_memory_bytes"] / 1e9, "GB")
        yield from _beside_algotom(scan, each)
        default = _reconstructed(scan, "--crop=0:16,:")
        name = f"The default on 16 slices ({default['iterations']} iterations), a slice"
        yield Figure(name, default["wall_seconds"] / 16, "s")
        yield Figure("  over FBP", default["wall_seconds"] / 16 / each, at_most=20)
        yield from _beside_the_other_projector(write_scan(folder / "small.h5", 721, 16, 1024))
        tall = _reconstructed(write_scan(scan, VIEWS, 10 * SLICES, COLUMNS), "--solver=direct")
        yield Figure("FBP of ten times the slices, a slice", tall["wall_seconds"] / 640, "s")
        growth = tall["peak_memory_bytes"] / fbp["peak_memory_bytes"]
        yield Figure("  its memory, over that of 64", growth, at_most=1.15)


def _reconstructed(scan: Path, *options: str) -> dict:
    return command("reconstruct", scan, "-o", scan.with_name("v.zarr"), "--overwrite", *options)


def _previews(scan: Path) -> Iterator[Figure]:
    look = functools.partial(command, "preview", scan, "-o", scan.with_name("p.png"), "--overwrite")
    seconds = race({"one": look}, rounds=7)
    seconds |= race({"sheet": lambda: look("--centre=1277:1297:1")}, rounds=3, warm_up=0)
    yield Figure("A preview", seconds["one"], "s", at_most=5)
    yield Figure("  of twenty centres", seconds["sheet"], "s", at_most=15)


def _beside_algotom(scan: Path, ours: float) -> Iterator[Figure]:
    """Time algotom from corrected sinograms in memory to slices in memory, on all cores."""
    from algotom.rec import reconstruction as algotom

    cores = torch.get_num_threads()
    frames = distrecon.operator(scan, crop=f"0:{cores},:").frames.numpy()
    shared = {"angles": np.linspace(0, np.pi, VIEWS), "apply_log": False, "ncore": cores}
    methods = {
        "dfi": algotom.dfi_reconstruction,
        "dfi without padding": functools.partial(algotom.dfi_reconstruction, pad_rate=0),
        "fbp": functools.partial(algotom.fbp_reconstruction, gpu=False),
    }
    centre = (COLUMNS - 1) / 2 + OFFSET
    peers = {name: functools.partial(f, frames, centre, **shared) for name, f in methods.items()}
    methods["fbp"](
        frames[::100, :, :64], 32, **shared | {"angles": shared["angles"][::100]}
    )  # compile
    seconds = race(peers, rounds=1, warm_up=0)
    for name, value in seconds.items():
        yield Figure(f"  algotom's {name}, a slice", value / cores, "s")
    yield Figure("  speed-up over its fastest", min(seconds.values()) / cores / ours, at_least=5)


def _beside_the_other_projector(scan: Path) -> Iterator[Figure]:
    truth, decibels = discs.picture(sample(1024), 1024), {}
    for projector in ("distance-driven", "fourier"):
        found = _reconstructed(scan, f"--projector={projector}")
        squares = [np.mean((each - truth) ** 2) for each in open_volume(found["output"]).planes()]
        decibels[projector] = 10 * np.log10(np.ptp(truth) ** 2 / np.mean(squares))
        name = f"1024² × 16, {projector}: {decibels[projector]:.2f} dB"
        yield Figure(f"{name}, {found['iterations']} iterations", found["wall_seconds"], "s")
    gain = decibels["fourier"] - decibels["distance-driven"]
    yield Figure("  Fourier over distance-driven", gain, "dB", at_least=-0.2)
