"""Every number that depends on a whole volume, or on a whole block of frames."""

import math

import torch
from torch import Tensor

from distrecon.numerics import arrays


class Reductions:
    """Turns the arrays that this process holds into numbers that hold for the whole problem.

    Solvers and losses take every such number from here, and pass a prior's value through it. What
    depends on one slice or patch alone stays with its owner. In this class the process holds
    everything. One that holds a shard needs only its own `sum`, `max`, `sample`, `frame_medians`
    and `random_normal`.
    """

    def sum(self, part: float | Tensor) -> float:
        """Return the sum over all shards, given this shard's own sum."""
        return float(part)

    def max(self, part: float | Tensor) -> float:
        """Return the maximum over all shards, given this shard's own. NaN wins over any number."""
        return float(part)

    def sample(self, values: Tensor, count: int) -> Tensor:
        """Return `count` of the values, drawn with a fixed seed, or all if there are no more."""
        flat = values.flatten()
        if len(flat) <= count:
            return flat
        return flat[torch.randint(len(flat), [count], generator=_seeded()).to(flat.device)]

    def frame_medians(self, frames: Tensor) -> Tensor:
        """Return the median of each of the frames (frame, row, column), without their NaNs."""
        return frames.flatten(1).nanmedian(1).values

    def random_normal(self, like: Tensor) -> Tensor:
        """Return a volume of standard normal numbers, which is the same in every call."""
        return torch.randn(like.shape, generator=_seeded()).to(like.device)

    def mean(self, values: Tensor) -> float:
        """Return the mean of the values that are not NaN, or zero if there are none."""
        return self.sum(values.nansum()) / (self.sum((~values.isnan()).sum()) or 1)

    def dot(self, first: Tensor, second: Tensor) -> float:
        """Return the inner product."""
        return self.sum(first.reshape(-1) @ second.reshape(-1))

    def norm(self, values: Tensor) -> float:
        """Return the Euclidean norm."""
        return math.sqrt(self.dot(values, values))

    def distance(self, first: Tensor, second: Tensor) -> float:
        """Return ‖first − second‖."""
        return self.norm(arrays.add(first, second, alpha=-1))


UNSHARDED = Reductions()


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)
