"""A field of experts as a prior, with the proximal map of its energy as the denoiser."""

import math

import torch
from torch import Tensor

from distrecon.numerics import arrays, batches
from distrecon.priors.experts import energy
from distrecon.priors.experts.gradient import AddGradient, gradient_of
from distrecon.priors.experts.weights import ExpertWeights
from distrecon.priors.long_voxels import even_halo
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import WHOLE, Box, GpuUse, NonconvexPrior, PriorTraits, Tiling
from distrecon.priors.variational.differences import Triple

_HALO = 8  # of the finest voxel side
_PATCH = (64, 160, 320)
_PATCH_BYTES = 4 * math.prod(side + 2 * _HALO for side in _PATCH)
_STEPS_PER_ROOT, _MOST_STEPS = 0.58, 64
# The first of such strong steps starts from a blurred volume, or it would take noise for edges.
_STRONG = 60.0
_TINY = torch.finfo(torch.float32).tiny ** 0.5


class FieldOfExperts(NonconvexPrior):
    """The prior h of `experts.energy`, summed over the channels. It is smooth, but not convex."""

    traits = PriorTraits(
        options=frozenset({"weights"}), restore_defaults={"solver": "admm"}, is_nonconvex=True
    )

    def __init__(self, weights: ExpertWeights, voxel_um: Triple = (1.0, 1.0, 1.0)) -> None:
        self._weights, self._voxel_um = weights, voxel_um
        self._levels = energy.fitted_levels(weights.state, voxel_um)

    @property
    def digest(self) -> str:
        return fingerprint(self._weights.state)

    @property
    def tiling(self) -> Tiling:
        return Tiling(even_halo(self._voxel_um, _HALO), _PATCH, stride=2 ** (len(self._levels) - 1))

    @property
    def reach(self) -> int:
        return 3 * self.tiling.stride

    def value(self, x: Tensor, core: Box = WHOLE) -> float:
        levels = energy.on_device(self._levels, x.device)
        return float(sum(energy.value(levels, channel, core) for channel in x))

    def weight(self, gradient_scale: float, curvature: float) -> float:
        return gradient_scale

    def unit_for(self, contrast: float, voxel_error: float) -> float:
        return voxel_error / self._weights.architecture.stiffness

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        # The warm start with its halos and a copy in the unit, and what `proximal_map` holds.
        return 2.4 * volume_bytes + 4 * min(threads * _PATCH_BYTES, 1.4 * volume_bytes)

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse(kept=1, working=6, stacks=True)

    def warm_start(self, x: Tensor) -> Tensor:
        """Return ∇h = 0, as the estimate of the gradient at the result."""
        return arrays.zeros(x.shape, x.device)

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        if (weight := sigma**2) < _TINY:
            return x[:, *core].clone()
        grad = self.warm_start(x) if state is None else state
        denoised = arrays.empty(x.shape, x.device)

        def solve(c: slice) -> None:
            if weight > _STRONG and not (x.is_cpu and grad[c].any()):
                is_first = ~grad[c].flatten(1).any(1)[:, None, None, None]
                grad[c] += _blurred(x[c]).sub_(x[c]).div_(-weight).mul_(is_first)
            proximal_map(gradient_of(self._levels, x[c]), x[c], weight, grad[c], denoised[c])

        batches.for_each(solve, len(x), 4 * self.gpu_use.working * x[0].numel(), x.device)
        return denoised[:, *core]


def proximal_map(
    add_gradient: AddGradient, noisy: Tensor, weight: float, grad: Tensor, x: Tensor
) -> None:
    """Set x near the minimiser of ½‖x − noisy‖² + weight·h(x), and `grad` near ∇h there.

    It takes a few of Nesterov's steps from noisy − weight·grad. With `grad` carried from call to
    call, those are enough inside a solver. Chebyshev's steps would converge sooner, but they
    overshoot in the finest modes, which makes ADMM diverge.
    """
    root = math.sqrt(1 + weight)  # of the condition number, because h's curvature is at most 1
    steps, momentum = min(math.ceil(_STEPS_PER_ROOT * root), _MOST_STEPS), (root - 1) / (root + 1)
    # h repeats the voxels on a face, and so curves up to twice as much there.
    on_faces = (1 + weight) / (1 + 2 * weight)
    ahead, new = arrays.add(noisy, grad, alpha=-weight), grad
    x.copy_(ahead)
    for remaining in reversed(range(steps)):
        add_gradient(ahead, -weight, torch.sub(noisy, ahead, out=new))
        torch.add(ahead, scale_faces(new, on_faces), alpha=1 / (1 + weight), out=new)
        if remaining:
            torch.lerp(x, new, 1 + momentum, out=ahead)
        x.copy_(new)
    torch.sub(noisy, x, out=grad).div_(weight)


def _blurred(x: Tensor) -> Tensor:
    """Return channels after the filter (¼, ½, ¼) along each axis, with their faces repeated."""
    for axis, size in enumerate(x.shape[-3:], start=-3):
        steps, x = x.diff(dim=axis), x.clone()
        x.narrow(axis, 0, size - 1).add_(steps, alpha=0.25)
        x.narrow(axis, 1, size - 1).sub_(steps, alpha=0.25)
    return x


def scale_faces(x: Tensor, factor: float) -> Tensor:
    """Multiply the first and the last voxels along each axis that has several, in place."""
    for axis, size in enumerate(x.shape[-3:], start=-3):
        for end in (0, -1) if size > 1 else ():
            x.select(axis, end).mul_(factor)
    return x
