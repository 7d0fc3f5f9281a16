"""An input-convex network without its nesting, as a saddle-point problem.

R never falls with any layer's z, so z = h(t) may be relaxed to z ≥ h(t), with t = V·x + W·z + b.
Each such constraint has the multipliers (u, m), in the cone leak·m ≤ u ≤ m:

    R(x) = min over z, max over u and m, of  Σ ⟨u, t⟩ − ⟨m, z [− z_before]⟩

The head has no z, and its m is the output's weights. By Moreau's identity, the projection onto that
cone is what the projection onto h's epigraph leaves over.
"""

import math

import torch
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.priors.convex import kernels
from distrecon.priors.convex.network import ConvexNetwork, Layer
from distrecon.priors.convex.step_sizes import StepSizes


def project(u: Tensor, m: Tensor, leak: float, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest point with leak·m ≤ u ≤ m, where u's distance counts `ratio` times."""
    above, below = (u - m).clamp_(min=0), (u - leak * m).clamp_(max=0)
    shift = above * ratio / (1 + ratio) + below * ratio * leak / (1 + ratio * leak**2)
    m = shift.add_(m).clamp_(min=0)
    return u.clamp(leak * m, m), m


class Epigraph:
    """Updates the primal-dual variables of pictures, which have one row each. A CPU takes one."""

    def __init__(self, network: ConvexNetwork, steps: list[StepSizes]) -> None:
        self.network, self._steps = network, steps

    def size(self, shape: torch.Size) -> int:
        """Return the length of the variables, for pictures of this shape."""
        return sum(map(math.prod, self._shapes(shape)))

    def start(self, x: Tensor, variables: Tensor) -> None:
        """Set the variables to the network's own values and derivatives at x."""
        *layers, head = self._views(variables, x.shape)
        *hidden, last = self.network.layer_values(x)
        for own, values in zip(layers, hidden, strict=True):
            for target, source in zip(own, values, strict=True):
                target.copy_(source)
        head.copy_(last.u)

    def ascend(self, x: Tensor, variables: Tensor, step: float) -> Tensor:
        """Step all variables in place, as `Liftable.ascend` does, and return Σ Vᵀ·u."""
        network, passed = self.network, x
        *layers, head = self._views(variables, x.shape)
        for i, layer in enumerate(network.layers):
            if layer is network.layers[-1]:
                wanted = network.head.weights_adjoint(head)
            else:
                after, (_, m, u) = network.layers[i + 1], layers[i + 1]
                wanted = after.weights_adjoint(u).add_(m, alpha=int(after.is_residual))
            unit = self._steps[i]
            steps = StepSizes(step * unit.u, step * unit.m, unit.z / step)
            stepper = self._step_layer if x.is_cpu else self.step_layer_with_torch
            passed = stepper(layer, layers[i], steps, layer(x, passed), passed, wanted)
        head.addcmul_(network.head(x, passed), self._steps[-1].u, value=step)
        head.clamp_(min=0).clamp_(max=network.out)
        return network.filters_adjoint([own[2] for own in layers])

    def _step_layer(
        self, layer: Layer, own: Tensor, steps: StepSizes, t: Tensor, before: Tensor, wanted: Tensor
    ) -> Tensor:
        passed = arrays.empty(wanted.shape)
        pool = self.network.pool if layer is self.network.layers[-1] else 1
        floor = before[0] if layer.is_residual else torch.empty(0, 0, 0)
        given = (each.contiguous().numpy() for each in (t[0], floor, wanted[0]))
        state, table = tuple(own[:, 0].numpy()), torch.stack(steps).flatten(1).numpy()
        kernels.step_layer(state, table, layer.leak, *given, pool, passed[0].numpy())
        return passed

    def step_layer_with_torch(
        self, layer: Layer, own: Tensor, steps: StepSizes, t: Tensor, before: Tensor, wanted: Tensor
    ) -> Tensor:
        """Step one layer's z, m and u on any device. Returns the extrapolated z, pooled if last."""
        z, m, u = own
        is_last = layer is self.network.layers[-1]
        move = steps.z * (m - (self.network.spread(wanted, z.shape) if is_last else wanted))
        ahead = z.add_(move) + move
        free = m - steps.m * (ahead - before if layer.is_residual else ahead)
        own[2], own[1] = project(u + steps.u * t, free, layer.leak, steps.m / steps.u)
        return self.network.pooled(ahead) if is_last else ahead

    def _shapes(self, shape: torch.Size) -> list[tuple[int, ...]]:
        """Return the shapes of each layer's z, m and u together, and of the head's u."""
        network, sides = self.network, shape[-2:]
        cells = (math.ceil(side / network.pool) for side in sides)
        layers = [(3, len(layer.bias), *sides) for layer in network.layers]
        return [*layers, (len(network.out), *cells)]

    def _views(self, variables: Tensor, shape: torch.Size) -> list[Tensor]:
        shapes = self._shapes(shape)
        parts = variables.split(list(map(math.prod, shapes)), dim=1)
        return [
            part.unflatten(1, each).movedim(0, -4) for part, each in zip(parts, shapes, strict=True)
        ]
