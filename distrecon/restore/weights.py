"""How hard a prior pulls on one channel, from its noise or from the PDE's own λ and β.

The PDE's energy is ∫ (λ/2)·(K·u − g)² + r(‖∇u‖), on a grid with Δx = 1 / the longest side. There r
is ‖∇u‖, or √(1 + β²‖∇u‖²)/β, or (β/2)·‖∇u‖². Over λ, that is the data term plus the prior with the
weight 1/(λ·Δx) and the unit Δx/β.
"""

import math
from typing import NamedTuple, cast

from distrecon.priors.protocols import Prior
from distrecon.priors.variational.energies import Energy
from distrecon.restore.channels import Channel
from distrecon.restore.noise import share_of_outliers
from distrecon.restore.tasks import Habits
from distrecon.settings import RestoreSettings

DELTA = 0.1
"""The l1 loss's δ, over the contrast. At that misfit it pulls as hard as l2."""

_PER_OUTLIER = 1.5
_ENERGY_SIGMA = 0.1  # times the contrast, for the σ² of an energy's proximal map


class Weights(NamedTuple):
    """The prior's part in a `Problem`, and what follows from it."""

    weight: float
    unit: float
    gamma: float
    """The penalty parameter that suits them."""
    stiffness: float = 0.0
    """An energy's curvature on the edges that are slowest to rest."""
    fidelity: float | None = None
    beta: float | None = None


def weigh(
    prior: Prior | None, channel: Channel, noise: float, habits: Habits, settings: RestoreSettings
) -> Weights:
    """Return the weights for a channel with some contrast."""
    contrast = channel.contrast
    if settings.is_robust:
        noise = DELTA * contrast
        share = habits.robust_weight * (
            1 + _PER_OUTLIER * share_of_outliers(channel.filled, contrast)
        )
    else:
        noise = max(noise, habits.least_noise * contrast)
        share = habits.energy_weight * math.sqrt(noise / contrast)
    gradient_scale = settings.factor * share * noise
    if "fidelity" in settings.prior_traits.options:
        return _of_energy(cast(Energy, prior), channel, gradient_scale, habits, settings)
    if prior and prior.traits.is_convex and gradient_scale:
        gamma, stiffness = _gamma(gradient_scale, contrast), gradient_scale / contrast
        return Weights(prior.weight(gradient_scale, 1.0), prior.unit * contrast, gamma, stiffness)
    weight = 0.0 if prior is None else settings.factor * habits.denoiser_weight * noise**2
    gamma = max((habits.denoiser_sigma * contrast) ** 2 / weight, 1) if weight else 1.0
    return Weights(weight, 0.0, gamma)


def _of_energy(
    energy: Energy, channel: Channel, weight: float, habits: Habits, settings: RestoreSettings
) -> Weights:
    spacing, contrast = 1 / max(channel.values.shape), channel.contrast
    scale = DELTA * contrast if settings.is_robust else 1.0  # then E has λ·|K·u − g|
    unit, beta = energy.unit * contrast, settings.beta
    if settings.fidelity:
        weight, beta = scale / (settings.fidelity * spacing), beta or 1.0
    if unit and beta:
        unit = spacing / beta
    if not weight:
        return Weights(0.0, unit, 1.0)
    resistance = math.hypot(energy.floor * unit, energy.growth * habits.edge * contrast)
    return Weights(
        weight,
        unit,
        gamma=_gamma(weight, contrast),
        stiffness=weight / resistance if resistance else 0.0,
        fidelity=settings.fidelity or scale / (weight * spacing),
        beta=(beta or spacing / unit) if unit else None,
    )


def _gamma(weight: float, contrast: float) -> float:
    return max(_ENERGY_SIGMA * contrast / weight, 1)
