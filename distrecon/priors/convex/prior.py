"""An input-convex network as a prior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.priors.convex.epigraph import Epigraph
from distrecon.priors.convex.network import ConvexNetwork
from distrecon.priors.convex.step_sizes import StepSizes, step_sizes
from distrecon.priors.convex.weights import ConvexWeights
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import (
    UNLIMITED,
    WHOLE,
    Box,
    Liftable,
    PriorTraits,
    PriorUse,
    Tiling,
)

_WEIGHT = 1.25  # over total variation's
_HALO, _HALO_SLICES = 16, 4
_PATCH, _FLAT_SLICES = (32, 256, 256), 2  # with flat filters, a patch needs no halo along z
_SCRATCH_BYTES = 100 * 10**6  # for each thread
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
        variables = self._epigraph(arrays.CPU).size(torch.Size(_PATCH)) / math.prod(_PATCH[1:])
        volumes = variables + 2 + 2 * self._weights.architecture.filter_slices
        with_halos = math.prod(1 + 2 * h / n for h, n in zip(*self.tiling[:2], strict=True))
        return with_halos * volumes * volume_bytes + threads * _SCRATCH_BYTES

    def value(self, x: Tensor) -> float:
        network = self._epigraph(x.device).network
        return sum(float(network.value(picture[None])) for picture in network.pictures(x))

    def subgradient(self, x: Tensor) -> Tensor:
        network = self._epigraph(x.device).network
        return _sum_over_pictures(network, lambda _, picture: network.subgradient(picture), x)

    def lift(self, x: Tensor) -> Tensor:
        """Return the epigraphical variables at x, as (channel, slice, 1, variable)."""
        epigraph = self._epigraph(x.device)
        lifted = arrays.empty((*x.shape[:2], 1, epigraph.size(x.shape)), x.device)
        pairs = list(zip(epigraph.network.pictures(x), lifted.flatten(0, 2), strict=True))
        threads.for_each(lambda pair: epigraph.start(pair[0][None], pair[1]), pairs)
        return lifted

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        epigraph, rows = self._epigraph(x.device), lifted.flatten(0, -2)
        return _sum_over_pictures(
            epigraph.network, lambda i, picture: epigraph.ascend(picture, rows[i], step), x
        )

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


def _sum_over_pictures(
    network: ConvexNetwork, function: Callable[[int, Tensor], Tensor], x: Tensor
) -> Tensor:
    """Return the volume that has each function(number, picture) added in its picture's place."""
    pictures = network.pictures(x)

    def replace(i: int) -> None:
        pictures[i] = function(i, pictures[i, None])[0]

    threads.for_each(replace, range(len(pictures)))
    return network.pictures_adjoint(pictures, x.shape[1])
