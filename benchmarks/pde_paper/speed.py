"""One iteration of the PDE on total variation, beside scikit-image's and beside a copy.

Ours runs in the solver's loop. On both sides, the cost outside the iterations is subtracted.
"""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle

import distrecon
from benchmarks.harness import Figure, race

TOUCHED = 3  # x, its move and the picture; the step reads three arrays and writes two


def run() -> Iterator[Figure]:
    """Yield the figures."""
    small, large = (np.random.default_rng(0).random((n, n), np.float32) for n in (512, 4096))
    rivals = {
        "ours": (functools.partial(_ours, small), 1000),
        "Chambolle": (lambda n: denoise_tv_chambolle(small, 0.5, eps=0, max_num_iter=n), 200),
        "Bregman": (lambda n: denoise_tv_bregman(small, 2, max_num_iter=n, eps=0), 100),
    }
    seconds = _per_iteration(rivals)
    for name, time in seconds.items():
        yield Figure(f"An iteration at 512², {name}", 1e3 * time, "ms")
    peer = min(seconds["Chambolle"], seconds["Bregman"])
    yield Figure("  speed-up", peer / seconds["ours"], "×", at_least=4)

    sources, targets = torch.rand(2, TOUCHED, *large.shape)

    def copy(count: int) -> None:
        for _ in range(count):
            targets.copy_(sources)  # with all threads

    seconds = _per_iteration({"ours": (functools.partial(_ours, large), 60), "copy": (copy, 60)})
    for name, time in seconds.items():
        yield Figure(f"An iteration at 4096², {name}", 1e3 * time, "ms")
    yield Figure("  ours over the copy", seconds["ours"] / seconds["copy"], "×", at_most=3)


def _ours(picture: np.ndarray, count: int) -> None:
    distrecon.denoise(picture, prior="tv", fidelity=1000, iterations=count, tolerance=0)


def _per_iteration(rivals: dict) -> dict[str, float]:
    runs = {
        (name, extra): functools.partial(work, 3 + extra)
        for name, (work, count) in rivals.items()
        for extra in (0, count)
    }
    seconds = race(runs, rounds=5)
    return {name: (seconds[name, n] - seconds[name, 0]) / n for name, (_, n) in rivals.items()}
