"""Priors, by the names that users give them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from distrecon.priors.bm3d import Bm3d
from distrecon.priors.convex.prior import Icnn
from distrecon.priors.convex.weights import ConvexWeights, Purpose
from distrecon.priors.experts import gradient
from distrecon.priors.experts.prior import FieldOfExperts
from distrecon.priors.experts.weights import ExpertWeights
from distrecon.priors.networks import NETWORKS
from distrecon.priors.networks.prior import NetworkPrior, Precision
from distrecon.priors.networks.weights import Weights
from distrecon.priors.protocols import Prior, PriorTraits
from distrecon.priors.variational import prox
from distrecon.priors.variational.energies import Beltrami, Energy, Quadratic, TotalVariation
from distrecon.priors.wavelet.prior import Wavelet


class PriorOptions(NamedTuple):
    """All that any prior is built from."""

    voxel_um: tuple[float, float, float] = (1.0, 1.0, 1.0)
    weights: Path | None = None
    precision: Precision = "float32"
    purpose: Purpose = "ct"
    """The task, which chooses among the shipped input-convex networks."""


@dataclass(frozen=True)
class PriorKind:
    """A prior's entry in the table. Calling it builds the prior."""

    traits: PriorTraits
    build: Callable[[PriorOptions], Prior | None]

    def __call__(self, options: PriorOptions) -> Prior | None:
        return self.build(options)


def _energy(kind: type[Energy]) -> PriorKind:
    return PriorKind(kind.traits, lambda options: kind(options.voxel_um))


def _network(name: str) -> PriorKind:
    return PriorKind(
        NetworkPrior.traits, lambda o: NetworkPrior(Weights.read(name, o.weights), o.precision)
    )


NO_PRIOR = "none"
PRIORS: dict[str, Callable[[PriorOptions], Prior | None]] = {
    "foe": PriorKind(
        FieldOfExperts.traits,
        lambda o: FieldOfExperts(ExpertWeights.read(o.weights), o.voxel_um),
    ),
    "tv": _energy(TotalVariation),
    "beltrami": _energy(Beltrami),
    "quadratic": _energy(Quadratic),
    **{name: _network(name) for name in NETWORKS},
    "wavelet": PriorKind(Wavelet.traits, lambda _: Wavelet()),
    "icnn": PriorKind(
        Icnn.traits,
        lambda o: Icnn(ConvexWeights.read(o.purpose, o.weights), o.voxel_um[0] / o.voxel_um[2]),
    ),
    "bm3d": lambda _: Bm3d(),
    NO_PRIOR: lambda _: None,
}
"""The function that builds each prior. Only one with traits of its own needs a `PriorKind`."""

KERNELS = (gradient.KERNEL, prox.KERNEL)
"""The priors' hot operators, for `distrecon doctor`."""


def traits_of(name: str) -> PriorTraits:
    """Return a prior's traits. One that declares none, like a user's own, is a plain denoiser."""
    return getattr(PRIORS.get(name), "traits", Prior.traits)


def priors_that(qualifies: Callable[[PriorTraits], bool]) -> list[str]:
    """Return the names of the priors whose traits qualify."""
    return [name for name in PRIORS if qualifies(traits_of(name))]
