"""What an engine is given, and what it offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from distrecon.data.dataset import Frames
from distrecon.physics.protocols import Model, Operator, Window
from distrecon.priors.protocols import Prior
from distrecon.solvers.protocols import Blocks, Term


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build any block's term. It holds no pixels."""

    frames: Frames
    region: Window
    model: Model
    loss: Callable[[Operator, Tensor, float], Term]
    blocks: tuple[tuple[int, ...], ...]
    """Each block's frames."""
    term_weight: float
    """The number of blocks that are fitted, so that the mean of their terms is the whole loss."""
    prior: Prior | None


class Engine(Blocks, Protocol):
    """A job's blocks and its denoiser, ready to run."""

    @property
    def workers(self) -> int:
        """The number of Ray workers; 0 in process."""

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """Apply the job's prior, as a `Denoiser`."""
