"""The default solver beside svmbir, on 512² × 64 slices from 180 views.

Both weight by the counts, allow no negative value, and use every core. svmbir's system matrix is
computed beforehand, and is not timed. Our time includes the import from counts.
"""

import tempfile
import time
from collections.abc import Iterator

import numpy as np
import torch

import distrecon
from benchmarks import rod
from benchmarks.harness import Figure

# Each side's best on another rod of a few slices.
PEER = {"p": 1.0, "T": 0.1, "sharpness": 0.5}
OURS = {"strength": 1.5, "nonnegative": True}
STOPS = 1.0, 0.2  # svmbir's, as a percentage of change: a hasty run and a full one


def with_svmbir(scan: rod.Rod, cache: str, **options: float) -> tuple[float, float]:
    """Return svmbir's PSNR and seconds."""
    import svmbir

    frames, started = scan.attenuation, time.perf_counter()
    shared = {"num_threads": torch.get_num_threads(), "svmbir_lib_path": cache, "verbose": 0}
    volume = svmbir.recon(
        frames, rod.ANGLES, weight_type="transmission", **shared, **PEER, **options
    )
    seconds = time.perf_counter() - started
    return scan.psnr(np.rot90(volume[:, ::-1], 3, (1, 2))), seconds


def ours(scan: rod.Rod, **options: object) -> tuple[float, float]:
    """Return our PSNR and seconds."""
    result = distrecon.reconstruct(scan.scan, **options)
    return scan.psnr(result.volume["mu"]), result.summary["seconds"]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    scan, small = rod.simulate(), rod.simulate(slices=1)
    ours(small, iterations=1)
    runs = {count: ours(scan, iterations=count, **OURS) for count in (2, 3, 4, 6)}
    named = {"with no options": ours(scan), "tuned": ours(scan, **OURS)}
    for name, (psnr, seconds) in {**runs, **named}.items():
        yield Figure(f"distrecon, {name}: {seconds:.1f} s", psnr, "dB")
    with tempfile.TemporaryDirectory() as cache:
        with_svmbir(small, cache, max_iterations=1)
        peers = [with_svmbir(scan, cache, stop_threshold=stop) for stop in STOPS]
    for stop, (psnr, seconds) in zip(STOPS, peers, strict=True):
        yield Figure(f"svmbir, to a change of {stop}%: {seconds:.1f} s", psnr, "dB")
        reached = [s for score, s in (*runs.values(), *named.values()) if score >= psnr]
        yield Figure("  reached sooner by", seconds / min(reached, default=np.inf), "×", at_least=5)
    lead = named["tuned"][0] - max(psnr for psnr, _ in peers)
    yield Figure("Our best over svmbir's", lead, "dB", at_least=1)
