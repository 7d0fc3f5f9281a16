"""How a GPU's memory is shared out among the solver, a batch of work, and the cache."""

from dataclasses import dataclass, replace
from typing import Self

from distrecon.numerics import batches
from distrecon.planning.load import CacheBudget

_USABLE = 0.85  # the rest is for gaps in torch's allocator, and for the libraries' own work space
_BATCH_SHARE = 1 / 16
_MOST_REDUCTIONS = 2


@dataclass(frozen=True)
class GpuPlan:
    """The memory of the fullest GPU, in bytes."""

    memory: int
    """What the smallest GPU has free."""
    arrays: int
    """The most that the solver, the prior and the work on a block hold, besides a batch."""
    wanted: CacheBudget
    """The size of all of one worker's frames, and of all that its blocks keep."""
    reductions: int = 0
    """How often the run has gone on with less, after the memory ran out."""

    @property
    def batch(self) -> int:
        """What the temporary arrays of a batch may take."""
        return min(batches.USUAL_BYTES, int(_BATCH_SHARE * self.memory)) >> 2 * self.reductions

    @property
    def least_memory(self) -> int:
        """The free memory of a GPU on which the run fits with no cache."""
        with_usual_batch = (self.arrays + batches.USUAL_BYTES) / _USABLE
        return int(min(with_usual_batch, self.arrays / (_USABLE - _BATCH_SHARE))) + 1

    @property
    def cache(self) -> CacheBudget:
        return self.cache_within(self.memory)

    @property
    def peak(self) -> int:
        return self.arrays + self.batch + sum(self.cache)

    def cache_within(self, memory: int) -> CacheBudget:
        """Return the cache of a worker that finds so much free memory when it starts."""
        spare = max(int(_USABLE * min(memory, self.memory)) - self.arrays - self.batch, 0)
        share = 1 - self.reductions / _MOST_REDUCTIONS
        return self.wanted.within(int(share * min(spare, sum(self.wanted))))

    def reduced(self) -> Self | None:
        """Return the plan with smaller batches and a smaller cache, or None if it has the least."""
        if self.reductions == _MOST_REDUCTIONS:
            return None
        return replace(self, reductions=self.reductions + 1)
