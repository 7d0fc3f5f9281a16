"""An input-convex network as a prior, slice by slice."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.priors.convex.epigraph import Epigraph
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
_HALO, _PATCH = 16, (2, 256, 256)
_HALO_SHARE = 1.3
_SCRATCH_BYTES = 100 * 10**6  # for each thread
_PROX_STEP, _PROX_WEIGHTED_STEP = 1.0, 0.05  # limits on the primal step, and on that times σ²
_TINY = torch.finfo(torch.float32).tiny ** 0.5


class Icnn(Liftable):
    """The prior h(x) = Σ R(slice), over slices and channels.

    Its proximal map takes a few steps of the primal-dual method, and goes on from call to call.
    """

    traits = PriorTraits(
        frozenset({PriorUse.DENOISER, PriorUse.VALUE, PriorUse.LIFTED}),
        options=frozenset({"weights"}),
        restore_defaults={"solver": "pdhg"},
        collapses_depth=True,
    )
    unit = 1.0
    reach = 0, UNLIMITED, UNLIMITED

    def __init__(self, weights: ConvexWeights, iterations: int = 6) -> None:
        self._weights, self._iterations = weights, iterations
        self._steps = step_sizes(weights.network(arrays.CPU))
        self._epigraphs: dict[torch.device, Epigraph] = {}

    @property
    def digest(self) -> str:
        return fingerprint(self._weights.state)

    @property
    def tiling(self) -> Tiling:
        pool = self._weights.architecture.pool
        halo = pool * math.ceil(_HALO / pool)
        return Tiling((0, halo, halo), _PATCH, pool)

    def weight(self, gradient_scale: float, curvature: float) -> float:
        return _WEIGHT * gradient_scale

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        side = _PATCH[1]
        volumes = self._epigraph(arrays.CPU).size(torch.Size([side, side])) / side**2 + 4
        return _HALO_SHARE * volumes * volume_bytes + threads * _SCRATCH_BYTES

    def value(self, x: Tensor) -> float:
        network = self._epigraph(x.device).network
        return sum(float(network.value(each[None, None])) for each in x.flatten(0, 1))

    def subgradient(self, x: Tensor) -> Tensor:
        network = self._epigraph(x.device).network
        return _map_pictures(lambda _, picture: network.subgradient(picture), x)

    def lift(self, x: Tensor) -> Tensor:
        """Return the epigraphical variables at x, as (channel, slice, 1, variable)."""
        epigraph = self._epigraph(x.device)
        lifted = arrays.empty((*x.shape[:2], 1, epigraph.size(x.shape)), x.device)
        pairs = list(zip(x.flatten(0, 1), lifted.flatten(0, 2), strict=True))
        threads.for_each(lambda pair: epigraph.start(pair[0][None, None], pair[1]), pairs)
        return lifted

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        epigraph, rows = self._epigraph(x.device), lifted.flatten(0, -2)
        return _map_pictures(lambda i, picture: epigraph.ascend(picture, rows[i], step), x)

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
            network = self._weights.network(device)
            steps = [StepSizes(*(each.to(device) for each in layer)) for layer in self._steps]
            self._epigraphs[device] = Epigraph(network, steps)
        return self._epigraphs[device]


def _map_pictures(function: Callable[[int, Tensor], Tensor], x: Tensor) -> Tensor:
    """Return the volume of function(number, picture), for pictures (1, 1, y, x)."""
    pictures, result = x.flatten(0, 1), arrays.empty(x.shape, x.device)

    def apply(i: int) -> None:
        result.flatten(0, 1)[i] = function(i, pictures[i, None, None])[0, 0]

    threads.for_each(apply, range(len(pictures)))
    return result
