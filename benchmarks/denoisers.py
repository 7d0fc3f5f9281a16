"""The networks beside BM3D on Set12 at noise 25/255, and beside their plain torch modules.

The noise is not clipped, and the results are, as is usual. BM3D is its authors' package, called
directly with its default profile and all threads. The plain module runs on the whole picture, in
whichever memory layout is faster.
"""

import functools
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch

from benchmarks.harness import Figure, race
from benchmarks.pictures import absent, set12
from distrecon.priors import PRIORS, PriorOptions
from distrecon.priors.networks.weights import Weights
from distrecon.priors.patches import PatchedDenoiser

SIGMA = 25 / 255
BELOW_BM3D_DB = {"dncnn": 1.0, "cnn": 0.1}


def on_set12(denoise: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """Return the mean PSNR, and the seconds for all twelve."""
    generator, ratios, seconds = np.random.default_rng(0), [], 0.0
    denoise(generator.random((64, 64), np.float32))
    for number in range(1, 13):
        clean = set12(number)
        noisy = clean + SIGMA * generator.standard_normal(clean.shape, np.float32)
        started = time.perf_counter()
        denoised = denoise(noisy)
        seconds += time.perf_counter() - started
        ratios.append(-10 * np.log10(np.mean((denoised.clip(0, 1) - clean) ** 2)))
    return float(np.mean(ratios)), seconds


def ours(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the prior as a solver calls it."""
    denoise = PatchedDenoiser(PRIORS[name](PriorOptions()))
    return lambda picture: denoise(torch.from_numpy(picture)[None, None], SIGMA)[0, 0].numpy()


def against_plain(name: str) -> dict[str, float]:
    """Return the seconds for 1024²."""
    picture = np.random.default_rng(0).random((1024, 1024), np.float32)
    rivals = {"ours": functools.partial(ours(name), picture)}
    for layout in (torch.contiguous_format, torch.channels_last):
        module = Weights.read(name).module().to(memory_format=layout)
        padded = torch.from_numpy(np.pad(picture / SIGMA, module.halo, "symmetric"))[None, None]
        rivals[str(layout)] = functools.partial(torch.inference_mode()(module), padded)
    seconds = race(rivals, rounds=5)
    return {"ours": seconds.pop("ours"), "plain": min(seconds.values())}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for name in BELOW_BM3D_DB:
        seconds = against_plain(name)
        yield Figure(f"{name} at 1024², in patches", seconds["ours"], "s")
        yield Figure("  the plain module", seconds["plain"], "s")
        yield Figure("  speed-up", seconds["plain"] / seconds["ours"], "×", at_least=1.5)
    if absent("images-grey"):
        return
    import bm3d

    theirs, their_seconds = on_set12(lambda picture: bm3d.bm3d(picture, SIGMA))
    yield Figure("BM3D on Set12", theirs, "dB")
    yield Figure("  time", their_seconds, "s")
    for name, allowed in BELOW_BM3D_DB.items():
        psnr, seconds = on_set12(ours(name))
        yield Figure(f"{name} on Set12", psnr, "dB", at_least=theirs - allowed)
        speed = their_seconds / seconds
        yield Figure("  speed over BM3D's", speed, "×", at_least=10 if name == "cnn" else None)
