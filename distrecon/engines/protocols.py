"""What an engine offers, and what a worker can be asked to do."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from torch import Tensor

from distrecon.engines.interrupts import Stop
from distrecon.feedback import Progress
from distrecon.io.checkpoints import ArrayFile
from distrecon.numerics.reductions import Reductions
from distrecon.planning.plan import Plan
from distrecon.solvers.blocks import Blocks

Recall = Callable[[str], Tensor | None]
"""Returns the array of this name from the checkpoint that a run goes on from, if it has one."""
Write = Callable[[str, Tensor], ArrayFile]
"""Writes an array under this name, for the next checkpoint."""


RegionTask = Callable[[Plan, Stop, Progress], Any]
"""Works on the plan of one region. On a request to stop, it may raise `StoppedError`."""
RunTasks = Callable[[str, Mapping[int, RegionTask]], list[Any]]
"""run(stage, tasks) does the task of each numbered region, and returns the results in order."""


def recall_nothing(name: str) -> None:
    """Return no array, as a run that starts afresh must."""


class Engine(Blocks, Protocol):
    """A region's blocks and its denoiser, ready to run."""

    reduce: Reductions

    @property
    def workers(self) -> int:
        """The number of Ray workers; 0 in process."""

    @property
    def device(self) -> str:
        """Where the blocks are computed."""

    def save(self, write: Write) -> dict[str, ArrayFile]:
        """Write what has changed in the blocks' and patches' states since the last call."""

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """Apply the plan's prior, as a `Denoiser`."""
