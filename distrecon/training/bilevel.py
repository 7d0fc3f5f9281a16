"""The error of a reconstruction with a field of experts, and its derivative by the weights.

A scan is solved by ADMM, as in a run. At its solution x the objective's gradient is zero, and so
the implicit function theorem gives the error's derivative by any weight θ:

    −∂/∂θ ⟨∇h(x), v⟩,   where (the objective's Hessian)·v = the error's gradient by x

Samuel and Tappen, "Learning Optimized MAP Estimates in Continuously-Valued MRF Models".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.priors.experts.energy import Level
from distrecon.priors.experts.gradient import gradient_of
from distrecon.priors.experts.prior import proximal_map
from distrecon.training.spectral_scans import Filter, SpectralScan

_GAMMA = 50.0  # times the data term's curvature, as in ADMM
_ADJOINT_STEPS = 12
_PROBE = 0.05  # the size of a finite difference, in the prior's unit


class Solved(NamedTuple):
    """A scan's solution, in the prior's unit."""

    x: Tensor
    error: float
    """The logarithm of the mean squared error."""
    adjoint: Tensor


def solve(levels: Sequence[Level], stiffness: float, scan: SpectralScan, iterations: int) -> Solved:
    """Reconstruct by ADMM, and solve the adjoint equation of the error."""
    unit = scan.scales.gradient_scale / (stiffness * scan.scales.curvature)
    stiffness *= scan.factors.weight
    curvature, weight = stiffness * scan.scales.curvature, _GAMMA * scan.factors.gamma * stiffness
    iterations = round(iterations * math.sqrt(scan.factors.gamma))
    add_gradient, inverse = gradient_of(levels, scan.truth), scan.inverse(weight / curvature)
    pull = scan.back_projection * (weight / curvature / unit)
    x = (scan.initial / unit).contiguous()
    s, grad = torch.zeros_like(x), torch.zeros_like(x)
    for _ in range(iterations):
        noisy = inverse(x + s + pull).sub_(s).contiguous()
        proximal_map(add_gradient, noisy, weight, grad, x)
        s = x - noisy
    error = x - scan.truth / unit
    if not scan.sees_means:
        error -= error.mean((1, 2), keepdim=True)
    squared = float(error.square().mean()) + (scan.least_error / unit) ** 2
    add_gradient(x, -1.0, at_x := torch.zeros_like(x))

    def hessian(direction: Tensor) -> Tensor:
        length = _PROBE / float(direction.square().mean().sqrt())
        add_gradient((x + length * direction).contiguous(), 1.0, change := at_x.clone())
        # A run that stops after so many iterations leaves the softest modes where they began.
        damping = 1 / (weight * iterations)
        return change / length + scan.normal(direction) / curvature + damping * direction

    adjoint = _minimise(hessian, inverse, error * (2 / squared / error.numel()))
    return Solved(x, math.log(squared * unit**2), adjoint)


def _minimise(hessian: Filter, precondition: Filter, residual: Tensor) -> Tensor:
    """Take conjugate-gradient steps, for as long as the curvature is positive."""
    v, direction, before = torch.zeros_like(residual), torch.zeros_like(residual), 1.0
    for _ in range(_ADJOINT_STEPS):
        preconditioned = precondition(residual)
        alignment = float((preconditioned * residual).sum())
        if not alignment > 0:
            break
        image = hessian(direction := preconditioned + alignment / before * direction)
        if not (curvature := float((direction * image).sum())) > 0:
            break
        v.add_(direction, alpha=alignment / curvature)
        residual, before = residual - alignment / curvature * image, alignment
    return v
