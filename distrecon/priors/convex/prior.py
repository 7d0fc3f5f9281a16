"""An input-convex network as a prior, slice by slice."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.priors.convex.epigraph import Epigraph
from distrecon.priors.convex.network import ConvexNetwork
from distrecon.priors.convex.steps import Steps, steps_of
from distrecon.priors.convex.weights import ConvexWeights
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import WHOLE, Box, Liftable, PriorTraits, PriorUse, Tiling

_WEIGHT = 1.25  # over total variation's
_HALO, _PATCH = 16, (2, 256, 256)
_HALO_SHARE = 1.3
_PASSING_BYTES = 100 * 10**6  # for each thread
_PROX_STEP, _PROX_PULL = 1.0, 0.05  # the most for the primal step, and for that times σ²
_TINY = torch.finfo(torch.float32).tiny ** 0.5


class _Placed(NamedTuple):
    network: ConvexNetwork
    epigraph: Epigraph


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

    def __init__(self, weights: ConvexWeights, iterations: int = 6) -> None:
        self._weights, self._iterations = weights, iterations
        self._steps = steps_of(weights.network(arrays.CPU))
        self._placed: dict[torch.device, _Placed] = {}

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
        volumes = self._on(arrays.CPU).epigraph.size(torch.Size([side, side])) / side**2 + 4
        return _HALO_SHARE * volumes * volume_bytes + threads * _PASSING_BYTES

    def value(self, x: Tensor) -> float:
        network = self._on(x.device).network
        return sum(float(network.value(each[None, None])) for each in x.flatten(0, 1))

    def subgradient(self, x: Tensor) -> Tensor:
        network = self._on(x.device).network
        return _map_pictures(lambda _, picture: network.subgradient(picture), x)

    def lift(self, x: Tensor) -> Tensor:
        """Return each picture's variables as a row."""
        epigraph = self._on(x.device).epigraph
        lifted = arrays.empty((math.prod(x.shape[:2]), epigraph.size(x.shape)), x.device)
        pairs = list(zip(x.flatten(0, 1), lifted, strict=True))
        threads.for_each(lambda pair: epigraph.start(pair[0][None, None], pair[1]), pairs)
        return lifted

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        epigraph = self._on(x.device).epigraph
        return _map_pictures(lambda i, picture: epigraph.ascend(picture, lifted[i], step), x)

    def warm_start(self, x: Tensor) -> Tensor:
        """Return the variables of a blank picture, and after them two estimates of ∇R.

        Those lead to the result and to its extrapolation, whatever x and σ the next call has.
        """
        blank = torch.zeros_like(x)
        return torch.cat([self.lift(blank), *[blank.flatten(0, 1).flatten(1)] * 2], dim=1)

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        if (weight := sigma**2) < _TINY:
            return x[:, *core].clone()
        state, pixels = self.warm_start(x) if state is None else state, x[0, 0].numel()
        lifted, *kept = state.tensor_split([-2 * pixels, -pixels], dim=1)
        slope, ahead = (each.view(x.shape) for each in kept)
        step = min(_PROX_STEP, _PROX_PULL / weight)
        for _ in range(self._iterations):
            pull = self.ascend(x.add(ahead, alpha=-weight), lifted, 1 / (step * weight))
            move = pull.sub_(slope).mul_(step / (1 + step))
            torch.add(slope.add_(move), move, out=ahead)
        return x.add(slope, alpha=-weight)[:, *core]

    def _on(self, device: torch.device) -> _Placed:
        if device not in self._placed:
            network = self._weights.network(device)
            steps = [Steps(*(each.to(device) for each in layer)) for layer in self._steps]
            self._placed[device] = _Placed(network, Epigraph(network, steps))
        return self._placed[device]


def _map_pictures(function: Callable[[int, Tensor], Tensor], x: Tensor) -> Tensor:
    """Return the volume of function(number, picture), for pictures (1, 1, y, x)."""
    pictures, result = x.flatten(0, 1), arrays.empty(x.shape, x.device)

    def apply(i: int) -> None:
        result.flatten(0, 1)[i] = function(i, pictures[i, None, None])[0, 0]

    threads.for_each(apply, range(len(pictures)))
    return result
