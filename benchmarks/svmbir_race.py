"""The default solver beside svmbir, on 512² × 64 slices from 180 views.

Both weight by the counts, allow no negative value, and use every core. svmbir's system matrix is
computed beforehand, and is not timed. Our time includes the import from counts.
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import distrecon
from benchmarks import rod
from benchmarks.harness import Figure

# Each side's best on another rod of a few slices.
PEER = {"p": 1.0, "T": 0.1, "sharpness": 1.0, "max_resolutions": 0, "stop_threshold": 0.0}
OURS = {"prior": "tv", "strength": 2.25, "nonnegative": True}
STAGES = 10, 10, 20  # svmbir's iterations between scores


def with_svmbir(
    scan: rod.CtScan, cache: str, stages: Sequence[int], **tuned: float
) -> Iterator[tuple[float, float]]:
    """Yield svmbir's PSNR and its seconds so far. Its start, a smoothed FBP, is not timed."""
    import svmbir

    frames, seconds = scan.attenuation, 0.0
    start = gaussian_filter(
        distrecon.reconstruct(scan.scan, solver="direct").volume["mu"], (0, 1, 1)
    )
    volume = np.ascontiguousarray(np.rot90(start, 1, (1, 2))[:, ::-1]).clip(0)
    options = {
        "num_threads": torch.get_num_threads(),
        "svmbir_lib_path": cache,
        "verbose": 0,
        **PEER,
        **tuned,
    }
    for count in stages:
        started = time.perf_counter()
        volume = svmbir.recon(
            frames,
            scan.angles_rad,
            weight_type="transmission",
            init_image=volume,
            max_iterations=count,
            **options,
        )
        seconds += time.perf_counter() - started
        yield scan.psnr(np.rot90(volume[:, ::-1], 3, (1, 2))), seconds


def ours(scan: rod.CtScan, **options: object) -> tuple[float, float]:
    """Return our PSNR and seconds."""
    result = distrecon.reconstruct(scan.scan, **options)
    return scan.psnr(result.volume["mu"]), result.summary["seconds"]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    scan, small = rod.simulate(), rod.simulate(slices=1)
    ours(small, iterations=1)
    runs = {f"{count} iterations": ours(scan, iterations=count, **OURS) for count in (4, 7)}
    runs |= {"tuned": ours(scan, **OURS), "with no options": ours(scan)}
    for name, (psnr, seconds) in runs.items():
        yield Figure(f"distrecon, {name}: {seconds:.1f} s", psnr, "dB")
    with tempfile.TemporaryDirectory() as cache:
        list(with_svmbir(small, cache, [1]))
        for count, (psnr, seconds) in zip(
            accumulate(STAGES), with_svmbir(scan, cache, STAGES), strict=True
        ):
            yield Figure(f"svmbir, {count} iterations: {seconds:.1f} s", psnr, "dB")
            reached = min((s for score, s in runs.values() if score >= psnr), default=np.inf)
            yield Figure("  reached sooner by", seconds / reached, "×", at_least=5)
    yield Figure("Our best over svmbir's last", max(runs.values())[0] - psnr, "dB", at_least=1)
