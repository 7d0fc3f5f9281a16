"""What a block keeps from one iteration to the next."""

from enum import Enum, auto
from typing import Protocol

from torch import Tensor


class BlockArray(Enum):
    """The things that a block may keep. All but the last are the size of its frames, or less."""

    RESIDUAL = auto()
    """r, where weight·Bᵀr is the gradient that the block's last reduced step ended at."""
    SPLIT = auto()
    """Where the l1 loss's inner iterations had come to."""
    MULTIPLIER = auto()
    """The l1 loss's dual variable, in a proximal map of all blocks together."""
    SOLUTION = auto()
    """The warm start of conjugate gradients."""
    DUAL = auto()
    """The loss's dual variable in the primal-dual method."""
    BASELINE = auto()
    """What the sample beyond the grid adds to the frames."""
    GRADIENT = auto()
    """A non-linear block's gradient at its last step, which its residual no longer gives."""


class Memory(Protocol):
    """One block's store. A dict will do."""

    def get(self, what: BlockArray, /) -> Tensor | None:
        """Return what was stored last, if anything. It must not be written to."""

    def __setitem__(self, what: BlockArray, value: Tensor, /) -> None:
        """Store a tensor, which must not be written to afterwards."""
