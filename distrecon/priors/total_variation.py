"""Isotropic 3D total variation, on voxels of any shape."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from distrecon.cpu import arrays, threads
from distrecon.priors import total_variation_kernels as kernels
from distrecon.priors.protocols import WHOLE, Box, Tiling

_HALO = 8  # of the finest voxel side
_PATCH = (64, 160, 320)  # a few slices of one fit in a processor's cache
_STEP = 1.8  # over ‖∇‖²; the limit is 2


@dataclass(frozen=True)
class TotalVariation:
    """The `ConvexPrior` h(x) = Σ ‖∇x‖, summed over voxels and channels.

    ∇ takes forward differences per finest voxel side, so a step between slices ten times thicker
    counts a tenth. The proximal map is x + σ²·div p, with p from projected gradient ascent:
    Chambolle, "Total variation minimization and a class of binary MRF models".

    A few iterations are enough inside a solver, because p is carried from call to call. Keep their
    number even. An odd number flips the sign of the finest modes, which makes ADMM diverge.
    """

    least_sigma: ClassVar = 0.0

    voxel_um: tuple[float, float, float] = (1.0, 1.0, 1.0)
    iterations: int = 4

    @property
    def tiling(self) -> Tiling:
        z, y, x = (max(2, round(_HALO * min(self.voxel_um) / side)) for side in self.voxel_um)
        return Tiling((z, y, x), _PATCH)

    def weight(self, slope: float, curvature: float) -> float:
        return slope

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        return 3.6 * volume_bytes  # p, with halos

    def warm_start(self, x: Tensor) -> Tensor:
        """Return p = 0, with the axes (c, component, z, y, x)."""
        return arrays.zeros((len(x), 3, *x.shape[1:]), x.device)

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        return self._prox(x, sigma**2, state)[:, *core]

    def _prox(self, x: Tensor, weight: float, state: Tensor | None) -> Tensor:
        if weight < torch.finfo(torch.float32).tiny ** 0.5 or x[0].numel() == 1:
            return x.clone()
        dual = self.warm_start(x) if state is None else state
        if not x.is_cpu:
            return self.prox_with_torch(x, weight, dual)
        noisy, denoised = x.contiguous().numpy(), arrays.empty(x.shape)
        settings = weight, self._scales(x), self._step(x) / weight, self.iterations
        threads.for_each(
            lambda c: kernels.prox(noisy[c], *settings, dual[c].numpy(), denoised[c].numpy()),
            range(len(x)),
        )
        return denoised

    def prox_with_torch(self, x: Tensor, weight: float, dual: Tensor) -> Tensor:
        """Return the proximal map of weight·h on any device, and update `dual`."""
        for _ in range(self.iterations):
            dual += self._step(x) / weight * self._gradient(x + weight * self._divergence(dual))
            dual /= dual.square().sum(1, keepdim=True).sqrt().clamp(min=1)
        return x + weight * self._divergence(dual)

    def value(self, x: Tensor) -> float:
        # Slice by slice, because the whole gradient is three times the volume.
        gradients = (self._gradient(x[:, z : z + 2])[:, :, 0] for z in range(x.shape[1]))
        return sum(float(gradient.square().sum(1).sqrt().sum()) for gradient in gradients)

    def _scales(self, x: Tensor) -> tuple[float, float, float]:
        """Return the factor on each axis's differences."""
        z, y, x_ = (
            min(self.voxel_um) / side if size > 1 else 0.0
            for side, size in zip(self.voxel_um, x.shape[-3:], strict=True)
        )
        return z, y, x_

    def _step(self, x: Tensor) -> float:
        return _STEP / (4 * math.hypot(*self._scales(x)) ** 2)

    def _gradient(self, x: Tensor) -> Tensor:
        differences = [
            scale * x.diff(dim=axis, append=x.narrow(axis, -1, 1))
            for axis, scale in enumerate(self._scales(x), start=1)
        ]
        return torch.stack(differences, dim=1)

    def _divergence(self, dual: Tensor) -> Tensor:
        z, y, x = (
            scale * part.diff(dim=axis, prepend=torch.zeros_like(part.narrow(axis, 0, 1)))
            for axis, part, scale in zip((1, 2, 3), dual.unbind(1), self._scales(dual), strict=True)
        )
        return z + y + x
