"""The energies h(x) = Σ φ(‖∇x‖), summed over voxels and channels, and their proximal maps."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from distrecon.numerics import arrays, batches
from distrecon.priors.long_voxels import even_halo
from distrecon.priors.protocols import (
    WHOLE,
    Box,
    Differentiable,
    GpuUse,
    PriorTraits,
    PriorUse,
    Tiling,
)
from distrecon.priors.variational import prox
from distrecon.priors.variational.differences import Differences, Triple

_HALO = 8  # of the finest voxel side
_PATCH = (64, 160, 320)  # a few slices of one fit in a processor's cache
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

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse(kept=3, working=10, formula=7, stacks=True)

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
        return self._steps(x).prox(x, weight, dual, self.iterations)

    def subgradient(self, x: Tensor) -> Tensor:
        """Return h's gradient. Where total variation has none, it takes zero."""
        nabla, plain = self.differences(x), self.plain_steps(x)
        gradient = nabla.gradient(x)
        gradient /= plain.inverse_diffusivity(gradient).clamp_(min=_TINY)
        return nabla.divergence(gradient).neg_()

    def lift(self, x: Tensor) -> Tensor:
        return self.warm_start(x)

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        return self._steps(x).ascend(x, lifted, step / (4 * self.differences(x).dimensions or 1))

    def value(self, x: Tensor) -> float:
        plain, parts = self.plain_steps(x), {}

        def add_up(z: slice) -> None:  # the whole gradient is three times the volume
            gradient = plain.nabla.gradient(x[:, z.start : z.stop + 1])[:, :, : z.stop - z.start]
            below = plain.inverse_diffusivity(gradient).add_(self.floor**0.5).clamp_(min=_TINY)
            parts[z.start] = gradient.square_().div_(below).sum((0, 1, 3, 4))

        batches.for_each(add_up, x.shape[1], 32 * x[:, 0].numel(), x.device)
        return float(torch.cat([parts[z] for z in sorted(parts)]).sum(dtype=torch.float64))

    def plain_steps(self, x: Tensor) -> prox.Steps:
        """Return the steps in plain torch, for volumes of this shape."""
        return prox.Steps(self.differences(x), self.floor, self.growth)

    def _steps(self, x: Tensor) -> prox.Steps:
        return prox.KERNEL.on(x.device)(self.differences(x), self.floor, self.growth)


class TotalVariation(Energy):
    """Total variation, φ(d) = d. It keeps edges, and turns ramps into staircases."""

    floor, growth, unit = 0.0, 1.0, 0.0


class Beltrami(Energy):
    """The Beltrami energy, φ(d) = √(1 + d²) − 1: quadratic on ramps, total variation on edges."""

    floor, growth, unit = 1.0, 1.0, 0.01


class Quadratic(Energy):
    """The quadratic energy, φ(d) = d²/2. It smooths edges as well as noise."""

    floor, growth, unit = 1.0, 0.0, 0.1
