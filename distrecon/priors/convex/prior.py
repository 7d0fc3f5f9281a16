"""An input-convex network as a prior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from distrecon.numerics import arrays, batches
from distrecon.priors.convex.epigraph import Epigraph
from distrecon.priors.convex.step_sizes import StepSizes, step_sizes
from distrecon.priors.convex.weights import ConvexWeights
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import (
    UNLIMITED,
    WHOLE,
    Box,
    GpuUse,
    Liftable,
    PriorTraits,
    PriorUse,
    Tiling,
)

_WEIGHT = 1.25  # over total variation's
_HALO, _HALO_SLICES = 16, 4
_PATCH, _FLAT_SLICES = (32, 256, 256), 2  # with flat filters, a patch needs no halo along z
_SCRATCH_BYTES = 100 * 10**6  # for each thread
_WORKING_BYTES = 12  # of the temporary arrays on a GPU, for each variable
_PROX_STEP, _PROX_WEIGHTED_STEP = 1.0, 0.05  # limits on the primal step, and on that times σ²
_TINY = torch.finfo(torch.float32).tiny ** 0.5


class Icnn(Liftable):
    """The prior h(x) = Σ R(picture), over slices and channels.

    Its proximal map takes a few steps of the primal-dual method, and goes on from call to call.
    """

    traits = PriorTraits(
        frozenset({PriorUse.DENOISER, PriorUse.VALUE, PriorUse.LIFTED}),
        options=frozenset({"weights"}),
        restore_defaults={"solver": "pdhg"},
    )
    unit = 1.0

    def __init__(self, weights: ConvexWeights, thickness: float = 1.0, iterations: int = 6) -> None:
        """`thickness` is that of a slice, in pixels."""
        self._weights, self._thickness, self._iterations = weights, thickness, iterations
        self._steps = step_sizes(weights.network(arrays.CPU, thickness))
        self._epigraphs: dict[torch.device, Epigraph] = {}

    @property
    def reach(self) -> tuple[int, int, int]:
        return self._weights.architecture.filter_slices - 1, UNLIMITED, UNLIMITED

    @property
    def collapses_depth(self) -> bool:
        return self._weights.architecture.filter_slices == 1

    @property
    def digest(self) -> str:
        return fingerprint(self._weights.state)

    @property
    def tiling(self) -> Tiling:
        pool = self._weights.architecture.pool
        halo = pool * math.ceil(_HALO / pool)
        if not self.reach[0]:
            return Tiling((0, halo, halo), (_FLAT_SLICES, *_PATCH[1:]), pool)
        return Tiling((_HALO_SLICES, halo, halo), _PATCH, pool)

    def weight(self, gradient_scale: float, curvature: float) -> float:
        return _WEIGHT * gradient_scale

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        volumes = self._variables + 2 + 2 * self._weights.architecture.filter_slices
        with_halos = math.prod(1 + 2 * h / n for h, n in zip(*self.tiling[:2], strict=True))
        return with_halos * volumes * volume_bytes + threads * _SCRATCH_BYTES

    @property
    def gpu_use(self) -> GpuUse:
        pictures = 2 * self._weights.architecture.filter_slices
        return GpuUse(self._variables + 2, self._variables + pictures, pictures, stacks=True)

    def value(self, x: Tensor) -> float:
        network, values = self._epigraph(x.device).network, x.new_empty(x.shape[0] * x.shape[1])
        self._for_pictures(x, lambda some, pictures: values[some].copy_(network.value(pictures)))
        return float(values.sum(dtype=torch.float64))

    def subgradient(self, x: Tensor) -> Tensor:
        network = self._epigraph(x.device).network
        return self._sum_over_pictures(x, lambda _, pictures: network.subgradient(pictures))

    def lift(self, x: Tensor) -> Tensor:
        """Return the epigraphical variables at x, as (channel, slice, 1, variable)."""
        epigraph = self._epigraph(x.device)
        lifted = arrays.empty((*x.shape[:2], 1, epigraph.size(x.shape)), x.device)
        self._for_pictures(x, lambda some, own: epigraph.start(own, lifted.flatten(0, 2)[some]))
        return lifted

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        epigraph, rows = self._epigraph(x.device), lifted.flatten(0, -2)
        return self._sum_over_pictures(x, lambda some, own: epigraph.ascend(own, rows[some], step))

    def warm_start(self, x: Tensor) -> Tensor:
        """Return the variables of a blank picture, and after them two estimates of ∇R.

        Those lead to the result and to its extrapolation, whatever x and σ the next call has.
        """
        blank = torch.zeros_like(x)
        return torch.cat(
            [self.lift(blank).flatten(0, 2), *[blank.flatten(0, 1).flatten(1)] * 2], dim=1
        )

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        if (weight := sigma**2) < _TINY:
            return x[:, *core].clone()
        state, pixels = self.warm_start(x) if state is None else state, x[0, 0].numel()
        lifted, *kept = state.tensor_split([-2 * pixels, -pixels], dim=1)
        grad, ahead = (each.view(x.shape) for each in kept)
        step = min(_PROX_STEP, _PROX_WEIGHTED_STEP / weight)
        for _ in range(self._iterations):
            new_grad = self.ascend(x.add(ahead, alpha=-weight), lifted, 1 / (step * weight))
            move = new_grad.sub_(grad).mul_(step / (1 + step))
            torch.add(grad.add_(move), move, out=ahead)
        return x.add(grad, alpha=-weight)[:, *core]

    def _epigraph(self, device: torch.device) -> Epigraph:
        if device not in self._epigraphs:
            network = self._weights.network(device, self._thickness)
            steps = [StepSizes(*(each.to(device) for each in layer)) for layer in self._steps]
            self._epigraphs[device] = Epigraph(network, steps)
        return self._epigraphs[device]

    @property
    def _variables(self) -> float:
        """The number of epigraphical variables for each voxel."""
        return self._epigraph(arrays.CPU).size(torch.Size(_PATCH)) / math.prod(_PATCH[1:])

    def _for_pictures(self, x: Tensor, work: Callable[[slice, Tensor], object]) -> Tensor:
        """Call work(a range, those of the volume's pictures) for all, and return the pictures."""
        pictures = self._epigraph(x.device).network.pictures(x)
        picture_bytes = _WORKING_BYTES * self._variables * math.prod(x.shape[2:])
        batches.for_each(
            lambda some: work(some, pictures[some]), len(pictures), picture_bytes, x.device
        )
        return pictures

    def _sum_over_pictures(self, x: Tensor, function: Callable[[slice, Tensor], Tensor]) -> Tensor:
        """Return the volume that has each function(range, pictures) added in their place."""
        pictures = self._for_pictures(x, lambda some, own: own.copy_(function(some, own)))
        return self._epigraph(x.device).network.pictures_adjoint(pictures, x.shape[1])
