"""A trained denoiser, made safe to iterate."""

from dataclasses import dataclass

from torch import Tensor

from distrecon.cpu import arrays
from distrecon.solvers.protocols import Denoiser

# Where a network removes slightly more than all of a pattern, ADMM would circle and never settle.
_MOST_SHARE = 0.95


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
