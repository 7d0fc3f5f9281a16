"""What solvers work against. They know nothing of files, machines or modalities."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.cpu import arrays
from distrecon.solvers.selection import Schedule


class Term(Protocol):
    """One block's share g_i of the data term. It acts on coefficients in the model's basis."""

    @property
    def frames(self) -> Tensor:
        """The measured frames, with NaN where nothing was observed."""

    def misfit(self, x: Tensor) -> Tensor:
        """Return the predicted frames minus the measured ones."""

    def value(self, x: Tensor) -> float:
        """Return g_i(x)."""

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        """Add ∇g_i(x) to `total`."""

    def add_prox_step(self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor) -> None:
        """Add prox_{γg_i}(v) − v to `total`. The estimate stands in for unobserved pixels."""


class Total:
    """What a block function adds its results to: a volume's coefficients, numbers, or both."""

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self._allocate = functools.partial(arrays.zeros, shape, device)
        self.coefficients: Tensor | None = None
        self.numbers: NDArray[np.float64] = np.zeros(())

    @property
    def volume(self) -> Tensor:
        """The sum of volumes, as coefficients. It takes no memory unless it is used."""
        if self.coefficients is None:
            self.coefficients = self._allocate()
        return self.coefficients

    def add_numbers(self, *numbers: float) -> None:
        self.numbers = self.numbers + numbers


BlockFunction = Callable[..., None]
"""function(term, total, *points) adds one block's result to `total`. It must pickle, and must
leave the points as they are."""


class Mean(NamedTuple):
    """The mean over blocks of what a block function added up. The caller owns `volume`."""

    volume: Tensor
    """Empty if the function added none."""
    numbers: NDArray[np.float64]


class Blocks(Protocol):
    """All that a solver sees of data and machines."""

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        """Run `function` on these blocks' terms at `volumes`, and return the results' mean."""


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


class State(Protocol):
    """A solver's immutable record of one iterate."""

    @property
    def x(self) -> Tensor:
        """The estimate of the volume."""

    @property
    def iteration(self) -> int:
        """How many steps led here."""


S = TypeVar("S", bound=State)


class Solver(Protocol[S]):
    """An algorithm's immutable settings. `solvers.loop` does the iterating."""

    def parameters(self, problem: Problem) -> dict[str, float]:
        """Return every value that the solver will use, defaults too."""

    def start(self, problem: Problem) -> S:
        """Return the state before the first step."""

    def step(self, problem: Problem, state: S) -> S:
        """Return the next state."""
