"""The l1 norm of wavelet coefficients as a prior, slice by slice."""

import torch
from torch import Tensor
from torch.nn import functional

from distrecon.numerics import arrays
from distrecon.priors.protocols import (
    UNLIMITED,
    WHOLE,
    Box,
    Differentiable,
    GpuUse,
    PriorTraits,
    PriorUse,
    Tiling,
)
from distrecon.priors.wavelet.transform import analyse, synthesise

_WEIGHT = 2.0  # over total variation's


class Wavelet(Differentiable):
    """The prior h(x) = ‖W·x‖₁. W is orthogonal, so its proximal map is exact."""

    traits = PriorTraits(
        frozenset(PriorUse), restore_defaults={"solver": "fista", "continuation": True}
    )
    tiling = Tiling(largest=(1, UNLIMITED, UNLIMITED))
    gpu_use = GpuUse(working=9, formula=8, stacks=True)

    @property
    def reach(self) -> tuple[int, int, int]:
        return 0, UNLIMITED, UNLIMITED

    def weight(self, gradient_scale: float, curvature: float) -> float:
        return _WEIGHT * gradient_scale

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        return 2 * volume_bytes

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        return synthesise(functional.softshrink(analyse(x), sigma**2))[:, *core]

    def value(self, x: Tensor) -> float:
        # Near the optimum, a line search must see falls that are below float32's rounding.
        return float(analyse(x).abs_().sum(dtype=torch.float64))

    def subgradient(self, x: Tensor) -> Tensor:
        return synthesise(analyse(x).sign_())

    def lift(self, x: Tensor) -> Tensor:
        return arrays.zeros(x.shape, x.device)

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        return synthesise(torch.clamp_(lifted.add_(analyse(x), alpha=step), -1, 1))
