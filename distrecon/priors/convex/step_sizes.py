"""Step sizes for each channel of the epigraphical form, from the network's operator norms.

Pock and Chambolle, "Diagonal preconditioning for first order primal-dual algorithms in convex
optimization". A dual step is the dual variable's typical size over that of what it multiplies, so
no rescaling of a channel changes the iterates. The steps of z then follow from a bound on ‖W‖.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.numerics import krylov
from distrecon.priors.convex.network import ConvexNetwork, Layer

_PROBE_SIDE, _PROBE_NOISE = 32, 0.05
_PROBE_SLICES = 1, 2, 8  # for flat filters, the first tells all
_LEAST_SHARE = 0.02  # of a layer's mean, for a channel that the probe does not reach
_TINY = 1e-12
_BETWEEN_LAYERS = 0.5  # m changes slowly, and a short step for it allows z a long one
_SAFETY = 0.98
_LANCZOS_STEPS, _LANCZOS_SHORTFALL = 24, 1.03


class StepSizes(NamedTuple):
    """One layer's step sizes for its variables u, m and z, each as (channel, 1, 1).

    The steps of u and m may be multiplied by any factor, if that of z is divided by it.
    """

    u: Tensor
    m: Tensor
    z: Tensor


def step_sizes(network: ConvexNetwork) -> list[StepSizes]:
    """Return the step sizes of each layer and then the head, such that ‖√(u's steps)·V‖ < 1."""
    layers, duals = [*network.layers, network.head], _typical_duals(network)
    of_u, of_m, sizes = [], [], [torch.ones(())]
    for layer, dual in zip(layers, duals, strict=True):
        size = (_filter_norms(layer) + _mixed(layer, sizes[-1])).clamp(min=_TINY)
        sizes.append(size + sizes[-1] if layer.is_residual else size)
        of_u.append(dual / size * (_BETWEEN_LAYERS if layer is network.head else 1))
        of_m.append(dual / sizes[-1] * _BETWEEN_LAYERS)
    scale = 1 / max(_norm_squared(network, of_u), _TINY)
    of_u, of_m = ([scale * step for step in steps] for steps in (of_u, of_m))
    of_z = []
    for i, (layer, after) in enumerate(itertools.pairwise(layers)):
        # By Cauchy and Schwarz, with the sizes as weights. A sum of two terms counts each twice.
        assert after.weights is not None
        size = sizes[i + 1]
        onward = (after.weights * (of_u[i + 1] * _mixed(after, size))[..., None]).sum((0, 2, 3))
        load = _terms(after) * onward[:, None, None] / size + (1 + layer.is_residual) * of_m[i]
        of_z.append(_SAFETY / (load + (2 * of_m[i + 1] if after.is_residual else 0)))
    return list(map(StepSizes, of_u, of_m, [*of_z, torch.zeros(())]))


def _typical_duals(network: ConvexNetwork) -> list[Tensor]:
    layers = network.layer_values(_PROBE_NOISE * _probe(network.filter_slices))
    means = [values.m.mean((-2, -1)).flatten() for values in layers]
    return [(mean + _LEAST_SHARE * mean.mean() + _TINY)[:, None, None] for mean in means]


def _norm_squared(network: ConvexNetwork, steps: list[Tensor]) -> float:
    """Return the norm of Σ Vᵀ·step·V, on volumes that have faces, edges and corners enough."""

    def product(volume: Tensor) -> Tensor:
        x = network.pictures(volume)
        duals = [
            x if layer.filters is None else _terms(layer) * step * layer.filtered(x)
            for layer, step in zip(network.layers, steps, strict=False)
        ]
        return network.pictures_adjoint(network.filters_adjoint(duals), volume.shape[1])

    probes = map(_probe, _PROBE_SLICES[: network.filter_slices])
    norms = (krylov.largest_eigenvalue(product, probe, _LANCZOS_STEPS) for probe in probes)
    return _LANCZOS_SHORTFALL * max(norms)


def _probe(slices: int) -> Tensor:
    shape = 1, slices, _PROBE_SIDE, _PROBE_SIDE
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _terms(layer: Layer) -> int:
    return (layer.filters is not None) + (layer.weights is not None)


def _filter_norms(layer: Layer) -> Tensor:
    if layer.filters is None:
        return torch.zeros(())
    return layer.filters.square().sum((1, 2, 3)).sqrt()[:, None, None]


def _mixed(layer: Layer, sizes: Tensor) -> Tensor:
    """Return W·z, for a z that has these sizes everywhere."""
    if layer.weights is None:
        return torch.zeros(())
    return (layer.weights * sizes).sum((1, 2, 3))[:, None, None]
