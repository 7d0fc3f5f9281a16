"""What an engine offers, and what a worker can be asked to do."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from distrecon.engines.interrupts import Stop
from distrecon.feedback import Progress
from distrecon.io.checkpoints import SavedArray
from distrecon.io.streaming import Map, in_threads
from distrecon.numerics.reductions import Reductions
from distrecon.numerics.sharding import Sharding
from distrecon.planning.plan import Plan
from distrecon.priors.protocols import Valued
from distrecon.solvers.blocks import Blocks


class Recall(Protocol):
    """Reads the checkpoint that a run goes on from."""

    def __call__(
        self, name: str, sharding: Callable[[Sequence[int]], Sharding] | None = None, /
    ) -> Tensor | None:
        """Return the array of this name, if there is one.

        With a function that gives its sharding from its shape, only this worker's part is read.
        """


Write = Callable[[str, Tensor], SavedArray]
"""Writes an array under this name, for the next checkpoint."""


RegionTask = Callable[[Plan, Stop, Progress], Any]
"""Works on the plan of one region. On a request to stop, it may raise `StoppedError`."""
RunTasks = Callable[[str, Mapping[int, RegionTask]], list[Any]]
"""run(stage, tasks) does the task of each numbered region, and returns the results in order."""


class SolverHost(NamedTuple):
    """Where the solver's loop of one region runs: in this process, or on every shard."""

    run: Callable[[RegionTask, Progress], Any]
    """run(task, progress) returns the task's result, which on shards is the leader's."""
    map: Map = in_threads
    """Shares other work out among the same processes."""


def recall_nothing(name: str, sharding: object = None, /) -> None:
    """Return no array, as a run that starts afresh must."""


class Engine(Blocks, Protocol):
    """A region's blocks and its denoiser, ready to run."""

    reduce: Reductions
    formula: Valued | None
    """What stands in for a convex prior, if the solver holds only a shard."""

    @property
    def workers(self) -> int:
        """The number of Ray workers; 0 in process."""

    @property
    def device(self) -> str:
        """Where the blocks are computed."""

    @property
    def sent_bytes(self) -> int:
        """The size of the arrays that this engine has moved between processes so far."""

    def save(self, write: Write) -> dict[str, SavedArray]:
        """Write what has changed in the blocks' and patches' states since the last call.

        On shards, only the leader is told of the files.
        """

    def warnings(self) -> list[str]:
        """Return what its processes say of kernels that have failed their check on a GPU."""

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """Apply the plan's prior, as a `Denoiser`."""
