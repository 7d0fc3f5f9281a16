"""PSNR beside total variation's, on pictures of Set12, which no network was trained on."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, best_on_grid
from benchmarks.icnn_paper.problems import Experiment, inpainting_from_zero, poisson_ct
from benchmarks.pictures import psnr_db, set12


def run(name: str, experiment: Experiment) -> Iterator[Figure]:
    """Yield the figures. Only TV's strength is tuned, and on the very pictures that are scored."""
    if experiment.pose is inpainting_from_zero:
        return  # the start does not change the end
    pictures = [set12(n) for n in range(1, 3 if experiment.pose is poisson_ct else 8)]
    calls = list(map(experiment.pose, pictures))

    def loss(prior: str, strength: float) -> float:
        found = (call(prior=prior, solver="pdhg", strength=strength).values for call in calls)
        return -np.mean(
            [psnr_db(x / experiment.scale, y) for x, y in zip(found, pictures, strict=True)]
        )

    yield Figure(f"{name}: PSNR with icnn", -loss("icnn", experiment.strength), "dB")
    ratio = 1.5 if experiment.pose is poisson_ct else 1.1
    strength, least = best_on_grid(functools.partial(loss, "tv"), experiment.strength, ratio)
    yield Figure(f"  with TV at its best strength, {strength:.2g}", -least, "dB")
