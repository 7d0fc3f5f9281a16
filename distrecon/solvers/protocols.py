"""The problem that solvers are given, and what each of them offers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast, runtime_checkable

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.operators.protocols import NormalEquations
from distrecon.priors.protocols import ConvexPrior, Prior
from distrecon.solvers.blocks import Blocks
from distrecon.solvers.minibatches import Schedule

_LEAST_CURVATURE = 0.002  # of the typical one

Denoiser = Callable[[Tensor, float], Tensor]
"""denoise(x, sigma) of the whole volume. Its result must not be written to."""


@dataclass(frozen=True)
class Problem:
    """Minimise (1/b)·Σ g_i(x) + weight·h(x), or find the equilibrium if the denoiser has no h."""

    blocks: Blocks
    schedule: Schedule
    denoise: Denoiser
    weight: float
    curvature: float
    """The data term's typical curvature, from which solvers take their default steps."""
    initial: Tensor
    ridge: float = 0.0
    """The weight of ½‖x‖² for a solver that takes no prior."""
    normal: NormalEquations | None = None
    """Those of all blocks together, if the model can solve them."""
    back_projection: Tensor | None = None
    """Aᵀy, if the data term is exactly ½‖A·x − y‖²."""
    inverted: Tensor | None = None
    """The model's own direct solution, if it has one. It must not be written to."""
    nonnegative: bool = False
    """Whether x must be. The denoiser's results then are."""
    prior: Prior | None = None
    """The one behind `denoise`."""
    unit: float = 0.0
    """If the prior has one, h(x) stands for unit·h(x / unit)."""
    contrast: float = 0.0
    """Roughly the range of the volume's values."""
    most_sigma: float = math.inf
    """The largest σ that suits the denoiser."""
    lipschitz: float | None = None
    """The data term's largest curvature, if it is known."""
    least_curvature: float | None = None
    """An estimate of the whole objective's, if there is one."""
    target: Tensor | None = None
    """y, if the data term is ½‖x − y‖² over the voxels where y is not NaN."""
    delta: float | None = None
    """δ, if it is δ·‖x − y‖₁ instead."""
    is_curved_evenly: bool = True
    """Whether the data term's curvature has a bound that holds everywhere."""
    is_linear: bool = True
    """Whether the model is. If not, the curvature is Gauss and Newton's, at a point."""

    @property
    def all_blocks(self) -> range:
        return range(self.schedule.blocks)

    @property
    def slackest(self) -> float:
        """The least curvature, or a guess at it."""
        return self.least_curvature or _LEAST_CURVATURE * self.curvature

    def in_units(self, x: Tensor) -> Tensor:
        """Return x as the prior takes it."""
        return arrays.scale(x, 1 / self.unit) if self.unit else x

    def penalty(self, x: Tensor) -> float:
        """Return weight·h(x), for a convex prior or none."""
        if not self.weight:
            return 0.0
        return (
            self.weight * (self.unit or 1) * cast(ConvexPrior, self.prior).value(self.in_units(x))
        )

    @property
    def zero(self) -> Tensor:
        """An empty volume. It takes no memory, and must not be written to."""
        return self.initial.new_zeros(()).expand(self.initial.shape)


class State(Protocol):
    """A solver's immutable record of one iterate."""

    @property
    def x(self) -> Tensor:
        """The estimate of the volume."""

    @property
    def iteration(self) -> int:
        """How many steps led here."""


S = TypeVar("S", bound=State)


class Traits(NamedTuple):
    """What must be known of a solver before it runs."""

    volumes: float
    """How many arrays of the volume's size are alive at once."""
    batch: bool = False
    """Whether each iteration uses all blocks."""
    needs_gradient: bool = False
    needs_energy: bool = False
    """Whether it takes the prior's gradient, where others denoise."""
    needs_lifting: bool = False
    """Whether it takes a `Liftable` prior apart, where others denoise."""
    needs_value: bool = False
    """Whether it needs a convex prior's value."""
    needs_wavelet: bool = False
    quadratic: bool = False
    """Whether it needs the l2 loss."""
    takes_prior: bool = True
    remembers: bool = False
    """Whether each block keeps a residual for it."""
    iterations: int = 100
    epochs: int = 3
    """The default limit is the larger of these two."""
    tolerance: float = 0.01
    stops_by_pixel: bool = False
    """Whether it stops by its state's `largest_change`. `tolerance` is then a share of the
    contrast."""
    starts_from_rest: bool = False
    """Whether its first changes are small, however far it has to go."""
    least_iterations: int = 0
    """Before this many, x may rest while other variables move."""

    @property
    def denoises(self) -> bool:
        return not (self.needs_energy or self.needs_lifting)


class Solver(Protocol[S]):
    """An algorithm's immutable settings. `solvers.loop` does the iterating."""

    traits: ClassVar[Traits]

    def parameters(self, problem: Problem, state: S) -> Mapping[str, Any]:
        """Return every value that the solver uses, defaults too."""

    def start(self, problem: Problem) -> S:
        """Return the state before the first step."""

    def step(self, problem: Problem, state: S) -> S:
        """Return the next state."""


class Split(NamedTuple):
    """An iterate as ADMM would hold it: x = D_σ(x − s), for the penalty parameter γ."""

    s: Tensor
    gamma: float


@runtime_checkable
class SplittingSolver(Solver[S], Protocol[S]):
    """A solver that seeks the fixed point of batch ADMM, so that its residual can be measured."""

    def split(self, problem: Problem, state: S) -> Split:
        """Return this state's split."""
