"""The default solver beside mbirtorch, on a cone-beam scan of 128³ from 60 views.

Both get the true geometry, weight by the counts, and use every core. mbirtorch's compilation is not
timed. Our time includes the import from counts.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import cone_scan, mbirtorch_peer
from benchmarks.cone_scan import ConeScan
from benchmarks.harness import Figure
from benchmarks.svmbir_race import ours

# Each side's best on `cone_scan.simulate(64, 30, seed=1)`. mbirtorch was tried with its default
# prior, and with p = 1 for T from 0.03 to 1.5, at sharpnesses from -2.75 to 1, with and without
# positivity. Our strength was tried from 0.5 to 2.25.
PEER = {"p": 1.0, "q": 2.0, "T": 0.5, "sharpness": -1.5, "positivity_flag": True}
OURS = {"prior": "tv", "strength": 1.5, "nonnegative": True}
MOST_ITERATIONS = 40
_WARM_UP_ITERATIONS = 7  # by then mbirtorch has compiled for each of its partitions
_NEAR_DB = 0.1


class Score(NamedTuple):
    """How good a volume is, and how long it took."""

    psnr: float
    seconds: float


def with_mbirtorch(scan: ConeScan, iterations: int, **parameters: object) -> list[Score]:
    """Return the score after each iteration of one run, which its own stopping rule may end.

    The clock stands still while a volume is scored. A run in stages would repeat its set-up.
    """
    model, frames, scores = mbirtorch_peer.model_of(scan, **parameters), scan.attenuation, []
    iterate, started = model.vcd_partition_iterator, time.perf_counter()

    def iterate_and_score(*arguments: object, **options: object) -> Any:
        nonlocal started
        state = iterate(*arguments, **options)
        seconds, (volume,) = time.perf_counter() - started, state[0].tensors
        scores.append(Score(scan.psnr(volume.numpy().reshape(scan.truth.shape).T), seconds))
        started = time.perf_counter() - seconds
        return state

    model.vcd_partition_iterator = iterate_and_score
    quiet = {"logfile_path": None, "print_logs": False}
    weights = model.gen_weights(frames, "transmission")
    model.recon(frames, weights, max_iterations=iterations, rng=np.random.default_rng(0), **quiet)
    return scores


def run(size: int = 128, views: int = cone_scan.VIEWS) -> Iterator[Figure]:
    """Yield the figures."""
    scan = cone_scan.simulate(size, views)
    choices = {f"{count} iterations": OURS | {"iterations": count} for count in (2, 3, 4, 6)}
    choices |= {"tuned": OURS, "with no options": {}}
    for options in (OURS, {}):
        ours(scan, calibrate="none", iterations=1, **options)
    runs = {name: Score(*ours(scan, calibrate="none", **each)) for name, each in choices.items()}
    for name, score in runs.items():
        yield Figure(f"distrecon, {name}: {score.seconds:.1f} s", score.psnr, "dB")

    torch.compiler.reset()  # kernels that have met another scan's shape are slower general ones
    with_mbirtorch(scan, _WARM_UP_ITERATIONS, **PEER)
    scores = with_mbirtorch(scan, MOST_ITERATIONS, **PEER)
    last = scores[-1].psnr
    near = next(count for count, score in enumerate(scores, 1) if score.psnr >= last - _NEAR_DB)
    for name, count in {"converged": len(scores), f"within {_NEAR_DB} dB of that": near}.items():
        psnr, seconds = scores[count - 1]
        yield Figure(f"mbirtorch, {name}, {count} iterations: {seconds:.1f} s", psnr, "dB")
        reached = min((each.seconds for each in runs.values() if each.psnr >= psnr), default=np.inf)
        yield Figure("  reached sooner by", seconds / reached, "×", at_least=10)
    yield Figure("Our best over mbirtorch's best", max(runs.values()).psnr - max(scores).psnr, "dB")
