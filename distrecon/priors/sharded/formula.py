"""The value, subgradient and primal-dual step of a prior, on a sharded volume."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from distrecon.numerics.communicator import Communicator
from distrecon.numerics.sharding import SLICES, Sharding, as_slice, narrowed, shifted
from distrecon.priors.protocols import UNLIMITED, WHOLE, ConvexPrior, NonconvexPrior


def formula_sharding(prior: ConvexPrior, volume: Sharding, slices: int) -> Sharding:
    """Return how the workers share a volume while they evaluate the prior's formula.

    It is the volume's own sharding if a halo is enough, or else one by whole slices.
    """
    if prior.reach[volume.axis] < UNLIMITED:
        return volume
    return Sharding.even(SLICES, slices, len(volume.spans))


class ShardedFormula:
    """A `Formula` of this worker's shard, of a volume with this whole shape."""

    def __init__(
        self, prior: Any, communicator: Communicator, volume: Sharding, shape: Sequence[int]
    ) -> None:
        self._prior, self._communicator = prior, communicator
        self._volume, self._shape = volume, shape
        self._sharding = formula_sharding(prior, volume, shape[SLICES])
        """How the workers share the variables that `lift` returns."""
        self._reach = prior.reach[self._sharding.axis]
        self._wider = self._sharding.with_halo(self._reach, self._reach)

    @property
    def has_corners(self) -> bool:
        return bool(self._prior.has_corners)

    def stiffness(self, x: Tensor) -> float:
        return float(self._prior.stiffness(x.new_zeros(()).expand(*self._shape)))

    def stencil(self, x: Tensor) -> None:
        """Return none, because the kernel that takes it knows nothing of halos."""

    def value(self, x: Tensor) -> float:
        """Return this worker's part of h(x). The terms in its halo are the next worker's."""
        own, wider = (
            self._communicator.own(self._sharding),
            self._sharding.with_halo(0, self._reach),
        )
        values = self._communicator.reshard(x, self._volume, wider)
        halo = narrowed(values, wider.axis, range(len(own), values.shape[wider.axis]))
        whole, counted_twice = (self._prior.value(v) if v.numel() else 0.0 for v in (values, halo))
        return float(whole - counted_twice)

    def subgradient(self, x: Tensor) -> Tensor:
        values = self._communicator.reshard(x, self._volume, self._wider)
        return self._to_shard(self._prior.subgradient(values) if values.numel() else values)

    def lift(self, x: Tensor) -> Tensor:
        lifted = self._prior.lift(self._communicator.reshard(x, self._volume, self._wider))
        return self._without_halo(lifted).contiguous()

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        values = self._communicator.reshard(x, self._volume, self._wider)
        variables = self._communicator.reshard(lifted, self._sharding, self._wider)
        result = self._prior.ascend(values, variables, step) if values.numel() else values
        if variables is not lifted:
            lifted.copy_(self._without_halo(variables))
        return self._to_shard(result)

    def _without_halo(self, values: Tensor) -> Tensor:
        own, wider = (self._communicator.own(each) for each in (self._sharding, self._wider))
        return narrowed(values, self._sharding.axis, own, wider)

    def _to_shard(self, values: Tensor) -> Tensor:
        own = self._without_halo(values)
        return self._communicator.reshard(own, self._sharding, self._volume).contiguous()


class ShardedValue:
    """The `Valued` of this worker's shard, for a prior that is not convex."""

    def __init__(self, prior: NonconvexPrior, communicator: Communicator, volume: Sharding) -> None:
        self._prior, self._communicator, self._volume = prior, communicator, volume

    def value(self, x: Tensor) -> float:
        """Return the terms of h(x) that begin in this worker's shard."""
        reach, stride, axis = self._prior.reach, self._prior.tiling.stride, self._volume.axis
        wider = self._volume.with_halo(reach + stride, reach)
        values = self._communicator.reshard(x, self._volume, wider)
        own, held = map(self._communicator.own, (self._volume, wider))
        if not own:
            return 0.0
        aligned, core = held[-held.start % stride :], list(WHOLE)
        core[axis] = as_slice(shifted(own, -aligned.start))
        return self._prior.value(narrowed(values, axis, aligned, held), (core[0], core[1], core[2]))
