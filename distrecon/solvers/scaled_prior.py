"""Fit a prior's denoiser to the scale of a volume, and make it safe to iterate."""

import math
from dataclasses import dataclass

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.priors.protocols import Prior
from distrecon.solvers.protocols import Denoiser

# Where a network removes slightly more than all of a pattern, ADMM would circle and never settle.
_MOST_SHARE = 0.95
_TRAINED_SPAN = 8  # from the least σ in training to about the most


def adapted(denoise: Denoiser, prior: Prior | None, contrast: float, unit: float) -> Denoiser:
    """Return the prior's denoiser as a solver may call it. `unit` is the `Problem`'s."""
    if unit:
        return InUnits(denoise, unit)
    least_sigma = 0.0 if prior is None else prior.least_sigma * contrast
    return Relaxed(denoise, least_sigma) if least_sigma else denoise


def most_sigma(prior: Prior | None, contrast: float) -> float:
    """Return the σ beyond which a trained denoiser pulls no harder. Other priors have none."""
    return (_TRAINED_SPAN * prior.least_sigma * contrast if prior else 0) or math.inf


@dataclass(frozen=True)
class InUnits:
    """The proximal map of σ²·unit·h(x / unit), given that of σ²·h(x)."""

    denoise: Denoiser
    unit: float

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        denoised = self.denoise(arrays.scale(x, 1 / self.unit), sigma / math.sqrt(self.unit))
        return arrays.scale(denoised, self.unit)


@dataclass(frozen=True)
class Relaxed:
    """A `Denoiser` that goes only part of the way from x to D(x), and never runs D below σ₀.

    A network that is run far below its trained range sharpens edges, and iterating that diverges.
    By Tweedie's formula x − D_σ(x) is σ² times the prior's gradient, so the share σ²/σ₀² of the way
    to D_σ₀(x) has the same weight.
    """

    denoise: Denoiser
    least_sigma: float

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        level = max(sigma, self.least_sigma)
        change = arrays.add(self.denoise(x, level), x, alpha=-1)
        return change.mul_(_MOST_SHARE * (sigma / level) ** 2).add_(x)
