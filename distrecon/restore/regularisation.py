"""The weight of the prior for one channel, from its noise or from the PDE's own λ and β.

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
from distrecon.restore.tasks import Defaults
from distrecon.settings import RestoreSettings

DELTA = 0.1
"""The l1 loss's δ, over the contrast. At that misfit its gradient equals that of l2."""

_PER_OUTLIER = 1.5
_CURVATURE = 30.0  # stands in for a scan's, where a prior's unit follows from that
_ENERGY_SIGMA = 0.1  # times the contrast, for the σ² of an energy's proximal map


class Regularisation(NamedTuple):
    """The prior's weight and unit for one channel, and the solver parameters that follow."""

    weight: float
    unit: float
    gamma: float
    """The ADMM penalty parameter γ that suits this weight."""
    stiffness: float = 0.0
    """An energy's curvature on the edges that converge most slowly."""
    fidelity: float | None = None
    """The PDE's λ, if the prior is an energy."""
    beta: float | None = None
    """The PDE's β, if the prior is an energy with a unit."""


def regularisation_for(
    prior: Prior | None,
    channel: Channel,
    noise: float,
    defaults: Defaults,
    settings: RestoreSettings,
) -> Regularisation:
    """Return the regularisation of a channel whose contrast is not zero."""
    contrast = channel.contrast
    if settings.is_robust:
        noise = DELTA * contrast
        outliers = share_of_outliers(channel.filled, contrast)
        share = defaults.robust_weight * (1 + _PER_OUTLIER * outliers)
    else:
        noise = max(noise, defaults.least_noise * contrast)
        share = defaults.energy_weight * math.sqrt(noise / contrast)
    gradient_scale = settings.factor * share * noise
    if "fidelity" in settings.prior_traits.options:
        return _for_energy(cast(Energy, prior), channel, gradient_scale, defaults, settings)
    if prior and prior.traits.has_value and gradient_scale:
        gamma, stiffness = _gamma(gradient_scale, contrast), gradient_scale / contrast
        unit = prior.unit_for(contrast, gradient_scale / _CURVATURE)
        return Regularisation(prior.weight(gradient_scale, 1.0), unit, gamma, stiffness)
    weight = 0.0 if prior is None else settings.factor * defaults.denoiser_weight * noise**2
    gamma = max((defaults.denoiser_sigma * contrast) ** 2 / weight, 1) if weight else 1.0
    return Regularisation(weight, 0.0, gamma)


def _for_energy(
    energy: Energy, channel: Channel, weight: float, defaults: Defaults, settings: RestoreSettings
) -> Regularisation:
    spacing, contrast = 1 / max(channel.values.shape), channel.contrast
    scale = DELTA * contrast if settings.is_robust else 1.0  # then E has λ·|K·u − g|
    unit, beta = energy.unit * contrast, settings.beta
    if settings.fidelity:
        weight, beta = scale / (settings.fidelity * spacing), beta or 1.0
    if unit and beta:
        unit = spacing / beta
    if not weight:
        return Regularisation(0.0, unit, 1.0)
    inverse_diffusivity = math.hypot(energy.floor * unit, energy.growth * defaults.edge * contrast)
    return Regularisation(
        weight,
        unit,
        gamma=_gamma(weight, contrast),
        stiffness=weight / inverse_diffusivity if inverse_diffusivity else 0.0,
        fidelity=settings.fidelity or scale / (weight * spacing),
        beta=(beta or spacing / unit) if unit else None,
    )


def _gamma(weight: float, contrast: float) -> float:
    return max(_ENERGY_SIGMA * contrast / weight, 1)
