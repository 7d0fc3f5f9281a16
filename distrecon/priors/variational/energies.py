"""The energies h(x) = Σ φ(‖∇x‖), summed over voxels and channels, and their proximal maps."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.priors.long_voxels import even_halo
from distrecon.priors.protocols import WHOLE, Box, Differentiable, PriorTraits, PriorUse, Tiling
from distrecon.priors.variational import prox_kernels
from distrecon.priors.variational.differences import Differences, Triple

_HALO = 8  # of the finest voxel side
_PATCH = (64, 160, 320)  # a few slices of one fit in a processor's cache
_PENALTY = 1.5  # over the number of dimensions
_TINY = torch.finfo(torch.float32).tiny ** 0.5


@dataclass(frozen=True)
class Energy(Differentiable):
    """A prior with φ(0) = 0 and φ'(d) = d / √(floor + growth·d²).

    A step between slices that are ten times thicker than a pixel counts a tenth in ∇.

    The proximal map is from Goldstein and Osher, "The Split Bregman Method for L1-Regularized
    Problems". Its Bregman variable is kept as the dual variable p, for which the map is
    x + σ²·div p. That is where each call starts, and with p carried from call to call, a few
    iterations are enough inside a solver. With fewer than four, or a larger penalty, the finest
    modes overshoot and make ADMM diverge.
    """

    floor: ClassVar[float]
    growth: ClassVar[float]
    traits: ClassVar = PriorTraits(
        frozenset(PriorUse) - {PriorUse.WAVELET},
        options=frozenset({"fidelity"}),
        restore_defaults={"solver": "pde"},
    )

    voxel_um: Triple = (1.0, 1.0, 1.0)
    iterations: int = 4

    @property
    def reach(self) -> tuple[int, int, int]:
        return 1, 1, 1

    @property
    def tiling(self) -> Tiling:
        return Tiling(even_halo(self.voxel_um, _HALO), _PATCH)

    def weight(self, gradient_scale: float, curvature: float) -> float:
        return gradient_scale

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        return (3.6 + bool(self.unit)) * volume_bytes  # p with halos, and a copy in the unit

    def warm_start(self, x: Tensor) -> Tensor:
        """Return p = 0, with the axes (c, component, z, y, x)."""
        return arrays.zeros((len(x), 3, *x.shape[1:]), x.device)

    def differences(self, x: Tensor) -> Differences:
        """Return the prior's ∇ on volumes of this shape."""
        return Differences.on(self.voxel_um, x.shape)

    @property
    def has_corners(self) -> bool:
        return not self.floor

    def stiffness(self, x: Tensor) -> float:
        dimensions = self.differences(x).dimensions
        return 4 * (dimensions if self.floor else math.sqrt(dimensions))

    def stencil(self, x: Tensor) -> tuple[tuple[float, ...], float, float]:
        return tuple(self.differences(x)), self.floor, self.growth

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        return self._prox(x, sigma**2, state)[:, *core]

    def _prox(self, x: Tensor, weight: float, state: Tensor | None) -> Tensor:
        if weight < _TINY or x[0].numel() == 1:
            return x.clone()
        dual = self.warm_start(x) if state is None else state
        if not x.is_cpu:
            return self.prox_with_torch(x, weight, dual)
        noisy, denoised = x.contiguous().numpy(), arrays.empty(x.shape)
        ascent = self._penalty(x) / weight, self.floor, self.growth
        settings = weight, tuple(self.differences(x)), ascent, self.iterations

        def solve(c: int) -> None:
            rings = arrays.empty((2, min(2 * self.iterations + 2, x.shape[1]), *x.shape[2:]))
            results = (each.numpy() for each in (dual[c], denoised[c], rings))
            prox_kernels.prox(noisy[c], *settings, *results)

        threads.for_each(solve, range(len(x)))
        return denoised

    def prox_with_torch(self, noisy: Tensor, weight: float, dual: Tensor) -> Tensor:
        """Return the proximal map of weight·h on any device, and update `dual`."""
        nabla, penalty = self.differences(noisy), self._penalty(noisy)
        x = before = noisy + weight * nabla.divergence(dual)
        for _ in range(self.iterations):
            self._shrink(dual, nabla.gradient(x), penalty / weight)
            now = noisy + weight * nabla.divergence(dual)
            x, before = x + nabla.sweep(2 * now - before - x, penalty), now
        return x

    def subgradient(self, x: Tensor) -> Tensor:
        """Return h's gradient. Where total variation has none, it takes zero."""
        nabla = self.differences(x)
        gradient = nabla.gradient(x)
        return -nabla.divergence(gradient / self._inverse_diffusivity(gradient).clamp(min=_TINY))

    def lift(self, x: Tensor) -> Tensor:
        return self.warm_start(x)

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        nabla, result = self.differences(x), arrays.zeros(x.shape, x.device)
        ascent = step / (4 * nabla.dimensions or 1), self.floor, self.growth
        if not x.is_cpu:
            self._shrink(lifted, nabla.gradient(x), ascent[0])
            return -nabla.divergence(lifted)
        parts = (each.numpy() for each in (x.contiguous(), lifted, result))
        channels = list(zip(*parts, strict=True))
        threads.for_each(lambda each: prox_kernels.ascend(*each, ascent, tuple(nabla)), channels)
        return result

    def value(self, x: Tensor) -> float:
        nabla, total = self.differences(x), 0.0
        for z in range(x.shape[1]):  # the whole gradient is three times the volume
            gradient = nabla.gradient(x[:, z : z + 2])[:, :, 0]
            below = self._inverse_diffusivity(gradient).add_(self.floor**0.5).clamp_(min=_TINY)
            total += float(gradient.square_().div_(below).sum())
        return total

    def _shrink(self, dual: Tensor, gradient: Tensor, step: float) -> None:
        dual += step * gradient
        if self.floor:
            dual /= 1 + step * self._inverse_diffusivity(gradient)
        else:
            dual /= self._inverse_diffusivity(dual).clamp(min=1)

    def _inverse_diffusivity(self, gradient: Tensor) -> Tensor:
        """Return d / φ'(d) in each voxel, where d is the length of the gradient."""
        return gradient.square().sum(1, keepdim=True).mul_(self.growth).add_(self.floor).sqrt_()

    def _penalty(self, x: Tensor) -> float:
        return _PENALTY / self.differences(x).dimensions


class TotalVariation(Energy):
    """Total variation, φ(d) = d. It keeps edges, and turns ramps into staircases."""

    floor, growth, unit = 0.0, 1.0, 0.0


class Beltrami(Energy):
    """The Beltrami energy, φ(d) = √(1 + d²) − 1: quadratic on ramps, total variation on edges."""

    floor, growth, unit = 1.0, 1.0, 0.01


class Quadratic(Energy):
    """The quadratic energy, φ(d) = d²/2. It smooths edges as well as noise."""

    floor, growth, unit = 1.0, 0.0, 0.1
