"""What each solver offers, and what it declares of itself."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeVar

from torch import Tensor

from distrecon.priors.protocols import PriorUse
from distrecon.solvers.problem import Problem


class State(Protocol):
    """A solver's immutable record of one iterate."""

    @property
    def x(self) -> Tensor:
        """The estimate of the volume."""

    @property
    def iteration(self) -> int:
        """The number of steps that have been taken."""


S = TypeVar("S", bound=State)

Lifted = Annotated[Tensor, "lifted"]
"""The type of a state's field that holds a prior's own variables. Other tensors are volumes."""


class Stopping(NamedTuple):
    """A solver's default limits, and how the loop can tell that it has converged."""

    iterations: int = 100
    epochs: int = 3
    """The default limit is the larger of `iterations` and this many epochs."""
    tolerance: float = 0.01
    by_voxel: bool = False
    """Whether the solver stops by its state's `largest_change`, and not by the change over an
    epoch. `tolerance` is then a share of the contrast."""
    starts_from_rest: bool = False
    """Whether the solver's first changes are small, however far it is from the solution."""
    is_provisional: Callable[[Problem, Any], bool] = lambda problem, state: False
    """is_provisional(problem, state) is true where x may stall although it has not converged."""
    least_fall: float = 0.0
    """The factor by which the change must also have fallen since the first epoch. From a good
    start, plain gradient steps are all small."""


class Traits(NamedTuple):
    """What must be known of a solver before it runs."""

    volumes: float = 8
    """How many arrays of the volume's size are alive at once."""
    batch: bool = False
    """Whether each iteration uses all blocks."""
    needs_gradient: bool = False
    """Whether the solver needs a smooth loss."""
    needs_l2: bool = False
    prior_use: PriorUse | None = PriorUse.DENOISER
    """How the solver uses the prior, or None if it takes no prior."""
    keeps_block_state: bool = False
    """Whether the solver makes each block keep an array of the size of its frames."""
    splits: bool = False
    """Whether the solver is a `SplittingSolver`."""
    stopping: Stopping = Stopping()
    runs_on_shards: bool = False
    """Whether it takes every number about a whole volume from `problem.reduce`."""

    @property
    def denoises(self) -> bool:
        """Whether the solver may call the prior's denoiser."""
        return self.prior_use not in (PriorUse.GRADIENT, PriorUse.LIFTED)


class Solver(Protocol[S]):
    """An algorithm's immutable settings. `solvers.loop` does the iterating.

    A subclass needs only `start` and `step`. Its states are dataclasses or named tuples, of
    tensors and plain numbers.
    """

    traits: ClassVar[Traits] = Traits(
        batch=True, needs_gradient=True, stopping=Stopping(300, tolerance=1e-3, least_fall=10)
    )

    def parameters(self, problem: Problem, state: S) -> Mapping[str, Any]:
        """Return every value that the solver uses, defaults too."""
        return {}

    @abstractmethod
    def start(self, problem: Problem) -> S:
        """Return the state before the first step."""

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """Return the next state."""


class Split(NamedTuple):
    """An iterate as ADMM would hold it: x = D_σ(x − s), for the penalty parameter γ."""

    s: Tensor
    gamma: float


class SplittingSolver(Solver[S], Protocol[S]):
    """A solver that seeks the fixed point of batch ADMM, so that its residual can be measured."""

    def split(self, problem: Problem, state: S) -> Split:
        """Return the dual variable and the penalty parameter that ADMM would have in this state."""
