"""The degradations of patches (n, y, x) that an input-convex network learns to penalise.

Each draw has its own severity. A network that saw only severe damage would miss slight damage.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator

from distrecon.modalities.ct.operators.picture_projector import Projections
from distrecon.numerics.arrays import Floats
from distrecon.priors.convex.weights import Purpose

_BACKGROUND = 50


def _between(generator: Generator, low: float, high: float, count: int) -> Floats:
    return np.exp(generator.uniform(np.log(low), np.log(high), (count, 1, 1))).astype(np.float32)


def salt_and_pepper(clean: Floats, generator: Generator) -> Floats:
    """Make 5 to 50% of the pixels black or white."""
    hit = generator.random(clean.shape) < _between(generator, 0.05, 0.5, len(clean))
    return np.where(hit, generator.integers(2, size=clean.shape), clean).astype(np.float32)


def with_holes(clean: Floats, generator: Generator) -> Floats:
    """Make 10 to 60% of the pixels black, and add noise of 0.03."""
    known = generator.random(clean.shape) > _between(generator, 0.1, 0.6, len(clean))
    return clean * known + 0.03 * generator.standard_normal(clean.shape, np.float32)


def back_projected(clean: Floats, generator: Generator) -> Floats:
    """Return the FBP from 0.3 to 1 views for each pixel of the side, with Poisson noise."""
    count, side, _ = clean.shape
    views = round(side * generator.uniform(0.3, 1))
    operator = Projections(clean.shape, views, round(1.5 * side), generator.random())
    levels = clean.mean((1, 2), keepdims=True)  # else the patch's own edges would cast the streaks
    lines = operator.forward(torch.from_numpy(clean - levels)).numpy()
    gains = _between(generator, 3, 300, count)[:, 0]  # counts for each unit of a line integral
    offset = gains * side + _BACKGROUND
    noisy = (generator.poisson((gains * lines + offset).clip(0)) - offset) / gains
    return np.asarray(operator.inverse(torch.from_numpy(noisy).float()).numpy() + levels)


DEGRADATIONS: dict[Purpose, Callable[[Floats, Generator], Floats]] = {
    "salt-and-pepper": salt_and_pepper,
    "inpaint": with_holes,
    "ct": back_projected,
}
