"""What an engine is given, and what it offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from distrecon.io.checkpoints import ArrayFile
from distrecon.losses.term import Memory
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Model, Window
from distrecon.priors.protocols import Prior
from distrecon.solvers.blocks import Blocks, Term

Recall = Callable[[str], Tensor | None]
"""Returns the array of this name from the checkpoint that a run goes on from, if it has one."""
Write = Callable[[str, Tensor], ArrayFile]
"""Writes an array under this name, for the next checkpoint."""


def recall_nothing(name: str) -> None:
    """Be the `Recall` of a run that starts afresh."""


class FrameSource(Protocol):
    """Where workers get frames from."""

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        """Return this region of these frames. A complex one is two planes: real, imaginary."""


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build any block's term."""

    frames: FrameSource
    region: Window
    model: Model
    loss: Callable[[Any, Tensor, float, Memory, float], Term]
    """build(operator, frames, term_weight, the block's memory, noise)."""
    blocks: tuple[tuple[int, ...], ...]
    """Each block's frames."""
    term_weight: float
    """The number of blocks that are fitted, so that the mean of their terms is the whole loss."""
    noise: float
    """The usual standard deviation in a pixel of the fitted frames."""
    prior: Prior | None
    kept: int
    """How many arrays each block keeps between iterations. If any, it stays with one worker."""
    scratch: str | None = None
    """A folder for what does not fit in memory. By default the system's temporary one."""
    recall: Recall = recall_nothing
    denoises: bool = True
    """Whether the solver calls the prior's denoiser."""
    keeps_volume: bool = False
    """Whether each block also keeps an array of the volume's size."""


class Engine(Blocks, Protocol):
    """A job's blocks and its denoiser, ready to run."""

    @property
    def workers(self) -> int:
        """The number of Ray workers; 0 in process."""

    @property
    def device(self) -> str:
        """Where the blocks are computed."""

    def save(self, write: Write) -> dict[str, ArrayFile]:
        """Write what has changed in the blocks' and patches' states since the last call."""

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """Apply the job's prior, as a `Denoiser`."""
