"""Which blocks each iteration uses."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

Selection = Literal["epoch", "iid"]


@dataclass(frozen=True)
class Schedule:
    """The minibatches of a run. They depend on the seed and the iteration, not on the engine.

    "iid" draws with replacement, as the theory of IPA assumes. "epoch" goes through a new shuffle
    of the blocks in each epoch, and fills the last minibatch from the start of that shuffle.
    """

    blocks: int
    minibatch: int
    selection: Selection = "epoch"
    seed: int = 0

    @property
    def epoch(self) -> int:
        """The number of iterations that draw as many blocks as there are."""
        return math.ceil(self.blocks / self.minibatch)

    @property
    def is_random(self) -> bool:
        """Whether iterations differ in their blocks."""
        return self.minibatch < self.blocks or (self.selection == "iid" and self.blocks > 1)

    def draw(self, iteration: int) -> list[int]:
        """Return the blocks of this iteration, counted from zero, in ascending order."""
        if self.selection == "iid":
            generator = np.random.default_rng([self.seed, iteration])
            return sorted(generator.integers(self.blocks, size=self.minibatch).tolist())
        epoch, position = divmod(iteration, self.epoch)
        shuffled = np.random.default_rng([self.seed, epoch]).permutation(self.blocks)
        places = position * self.minibatch + np.arange(self.minibatch)
        return sorted(shuffled.take(places, mode="wrap").tolist())
