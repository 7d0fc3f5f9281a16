"""Priors, by the names that users give them."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from distrecon.priors.bm3d import Bm3d
from distrecon.priors.convex.prior import Icnn
from distrecon.priors.convex.weights import ConvexWeights, Purpose
from distrecon.priors.networks import NETWORKS
from distrecon.priors.networks.prior import NetworkPrior, Precision
from distrecon.priors.networks.weights import Weights
from distrecon.priors.protocols import Prior
from distrecon.priors.variational.energies import Beltrami, Energy, Quadratic, TotalVariation
from distrecon.priors.wavelet.prior import Wavelet


class PriorOptions(NamedTuple):
    """All that any prior is built from."""

    voxel_um: tuple[float, float, float] = (1.0, 1.0, 1.0)
    weights: Path | None = None
    precision: Precision = "float32"
    purpose: Purpose = "ct"
    """Chooses among the shipped input-convex networks."""


def _network(name: str) -> Callable[[PriorOptions], Prior]:
    return lambda options: NetworkPrior(Weights.read(name, options.weights), options.precision)


def _energy(kind: type[Energy]) -> Callable[[PriorOptions], Prior]:
    return lambda options: kind(options.voxel_um)


ENERGIES = {"tv": TotalVariation, "beltrami": Beltrami, "quadratic": Quadratic}
LIFTABLE = (*ENERGIES, "wavelet", "icnn")
TRAINED = (*NETWORKS, "icnn")

PRIORS: dict[str, Callable[[PriorOptions], Prior | None]] = {
    **{name: _energy(kind) for name, kind in ENERGIES.items()},
    **{name: _network(name) for name in NETWORKS},
    "wavelet": lambda options: Wavelet(),
    "icnn": lambda options: Icnn(ConvexWeights.read(options.purpose, options.weights)),
    "bm3d": lambda options: Bm3d(),
    "none": lambda options: None,
}
