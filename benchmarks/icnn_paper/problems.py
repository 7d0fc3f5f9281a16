"""Each experiment turns a picture into a call that takes a solver's options."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

import distrecon
from benchmarks.pictures import with_noise
from benchmarks.tracing import posed_with
from distrecon.modalities.ct.operators.picture_projector import Projections
from distrecon.restore.channels import Channel

Call = Callable[..., distrecon.Estimate]

COUNTS = 40  # from one white pixel on a ray


class Experiment(NamedTuple):
    """A problem, and how it is run."""

    pose: Callable[[np.ndarray], Call]
    raced: tuple[int, ...]
    """The pictures on which the solvers race."""
    steps: tuple[float, float]
    """Where the grids of the constant and the diminishing step begin."""
    strength: float = 1.0
    scale: float = 1.0
    """The result's value for white."""
    targets: tuple[float | None, float | None] = (None, None)


def salt_and_pepper(picture: np.ndarray) -> Call:
    """Make a quarter of the pixels black or white."""
    generator = np.random.default_rng(0)
    hit = generator.random(picture.shape) < 0.25
    noisy = np.where(hit, generator.integers(2, size=picture.shape), picture)
    return functools.partial(distrecon.denoise, noisy.astype(np.float32), loss="l1")


def inpainting(picture: np.ndarray) -> Call:
    """Remove 30% of the pixels, and add noise of 0.03."""
    known = np.random.default_rng(1).random(picture.shape) > 0.3
    holed = known * with_noise(picture, 0.03)
    return functools.partial(distrecon.inpaint, holed, mask=known, sigma=0.03)


def inpainting_from_zero(picture: np.ndarray) -> Call:
    """Do the same, and start from the measured picture with its black holes."""
    black = property(lambda channel: np.nan_to_num(channel.values, nan=-channel.level))
    return mock.patch.object(Channel, "filled", black)(inpainting(picture))


def poisson_ct(picture: np.ndarray) -> Call:
    """Count photons in 200 views of 400 bins, over a background of 50. Start from FBP."""
    operator = Projections(picture.shape, 200, 400)
    means = operator.forward(torch.from_numpy(COUNTS * picture)).numpy() + 50
    counts = np.random.default_rng(0).poisson(means)
    options = {"loss": "poisson", "background": 50, "nonnegative": True}
    call = functools.partial(distrecon.solve, [operator], [counts], picture.shape, **options)
    start = operator.inverse(torch.tensor(counts - 50).float()).relu()[None, None]
    return posed_with(call, lambda problem: replace(problem, initial=start))


EXPERIMENTS = {
    "Salt and pepper": Experiment(salt_and_pepper, (1,), (0.025, 3)),
    "Inpainting from zero": Experiment(
        inpainting_from_zero, (1, 2, 3), (0.4, 20), targets=(1.81, 3.17)
    ),
    "Inpainting": Experiment(inpainting, (1, 2, 3), (0.4, 4)),
    "Poisson CT": Experiment(poisson_ct, (1,), (2.5e-5, 2e-4), strength=0.18, scale=COUNTS),
}
