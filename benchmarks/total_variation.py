"""An iteration of 3D total variation at 1024² × 32, beside scikit-image's Chambolle.

Ours is timed as a solver calls it, with the cutting into patches and their halos. scikit-image
has one thread, so ours is also timed on one. Its cost outside the iterations is subtracted.
"""

from collections.abc import Iterator

import torch
from skimage.restoration import denoise_tv_chambolle

from benchmarks.harness import Figure, race
from benchmarks.scans import SIZE, SLICES
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.variational.energies import TotalVariation


def run() -> Iterator[Figure]:
    """Yield the figures."""
    volume = torch.randn(1, SLICES, SIZE, SIZE)
    prior = TotalVariation()
    denoise = PatchedDenoiser(prior)
    threads = torch.get_num_threads()

    def on_one_thread() -> None:
        torch.set_num_threads(1)
        denoise(volume, 0.7)
        torch.set_num_threads(threads)

    def peer(iterations: int) -> None:
        denoise_tv_chambolle(volume[0].numpy(), weight=0.5, eps=0, max_num_iter=iterations)

    seconds = race(
        {
            "ours": lambda: denoise(volume, 0.7),
            "one thread": on_one_thread,
            "peer": lambda: peer(1 + prior.iterations),
            "peer's start": lambda: peer(1),
        },
        rounds=3,
    )
    seconds["peer"] -= seconds["peer's start"]
    ours, alone, theirs = (
        seconds[name] / prior.iterations for name in ("ours", "one thread", "peer")
    )
    yield Figure("An iteration", 1e3 * ours, "ms")
    yield Figure("An iteration on one thread", 1e3 * alone, "ms")
    yield Figure("An iteration of scikit-image", 1e3 * theirs, "ms")
    yield Figure("Speed-up", theirs / ours, "×", at_least=5)
    yield Figure("Speed-up on one thread", theirs / alone, "×")
