"""Fit a prior to the scale of a volume, and make its denoiser safe to iterate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.priors.protocols import Formula, Prior, Valued

# Where a network removes slightly more than all of a pattern, ADMM would oscillate for ever.
_MOST_SHARE = 0.95
_TRAINED_SPAN = 8  # from the least σ in training to about the most

Denoiser = Callable[[Tensor, float], Tensor]
"""A function denoise(x, sigma) of a whole volume (c, z, y, x). Its result is read-only."""


@dataclass(frozen=True)
class ScaledPrior:
    """A prior h as a solver uses it: in the volume's own units, and with its constraint."""

    definition: Prior | None = None
    denoiser: Denoiser = lambda x, _: x
    """The function that applies `definition` to a whole volume, wherever the engine runs it."""
    contrast: float = 0.0
    """Roughly the range of the volume's values."""
    unit: float = 0.0
    """If this is not zero, h(x) stands for unit·h(x / unit)."""
    nonnegative: bool = False
    sharded_formula: Valued | None = None
    """What stands in for the formula of `definition`, if this process holds only a shard."""
    constraint: Callable[[Tensor], Tensor] = lambda x: x.clamp_(min=0)
    """The function that makes a volume `nonnegative`, in place."""

    @property
    def formula(self) -> Formula:
        """The prior's value, and the derivatives that its traits promise."""
        return cast(Formula, self.sharded_formula or self.definition)

    @property
    def least_sigma(self) -> float:
        """The least σ in a trained denoiser's range, and 0 for any other prior."""
        return self.definition.least_sigma * self.contrast if self.definition else 0.0

    @property
    def most_sigma(self) -> float:
        """The σ beyond which a trained denoiser smooths no more. Other priors have no limit."""
        return _TRAINED_SPAN * self.least_sigma or math.inf

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """Return D_σ(x) within the constraint. The result must not be written to."""
        sigma = float(sigma)  # a user's solver may give a tensor
        if self.unit:
            denoised = self.denoiser(self.in_units(x), sigma / math.sqrt(self.unit))
            x = arrays.scale(denoised, self.unit)
        else:
            x = self._relaxed(x, sigma) if self.least_sigma else self.denoise_fully(x, sigma)
        return self.constraint(x.clone()) if self.nonnegative else x

    def denoise_fully(self, x: Tensor, sigma: float) -> Tensor:
        """Return D_σ(x) with no relaxation or constraint. x and σ are in the volume's own units.

        The scale for a denoiser of limited range comes from the data's contrast and not from x, so
        it is the same in every patch, shard and iteration.
        """
        scale = self.definition.full_scale * self.contrast if self.definition else 0.0
        if not scale:
            return self.denoiser(x, sigma)
        return arrays.scale(self.denoiser(arrays.scale(x, 1 / scale), sigma / scale), scale)

    def constrain(self, x: Tensor) -> Tensor:
        """Move x to the nearest volume within the constraint, in place."""
        return self.constraint(x) if self.nonnegative else x

    def in_units(self, x: Tensor) -> Tensor:
        """Return x divided by `unit`, which is the scale that `definition` works on."""
        return arrays.scale(x, 1 / self.unit) if self.unit else x

    def _relaxed(self, x: Tensor, sigma: float) -> Tensor:
        """Go only part of the way from x to D(x), and never run D below its least σ₀.

        A network that is run far below its trained range sharpens edges, and iterating that
        diverges. By Tweedie's formula x − D_σ(x) is σ² times the prior's gradient, so the share
        σ²/σ₀² of the way to D_σ₀(x) has the same weight.
        """
        level = max(sigma, self.least_sigma)
        change = arrays.add(self.denoise_fully(x, level), x, alpha=-1)
        return change.mul_(_MOST_SHARE * (sigma / level) ** 2).add_(x)
