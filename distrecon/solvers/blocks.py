"""All that solvers see of the data. They know nothing of files, machines or modalities."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.operators.protocols import Operator


class Term(Protocol):
    """One block's share g_i of the data term. It acts on coefficients in the model's basis."""

    @property
    def frames(self) -> Tensor:
        """The measured frames, with NaN where nothing was observed."""

    def assess(self, x: Tensor) -> tuple[float, Tensor]:
        """Return g_i(x), and the predicted frames minus the measured ones."""

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        """Add ∇g_i(x) to `total`.

        A loss that is not smooth takes a step in its own dual variable, and adds the gradient
        of its augmented Lagrangian. Only `passes.approach_prox` can use that.
        """

    def add_subgradient(self, x: Tensor, total: Tensor) -> None:
        """Add a subgradient of g_i at x."""

    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        """For g_i = f(B·x), set the block's r to prox_{Sf*}(r + S·B·x), and add Bᵀr.

        S is `step` times the weights of `add_curvature`.
        """

    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        """Add the change in that gradient along `direction`. A non-linear term is told where."""

    def add_prox_step(self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor) -> None:
        """Add prox_{γg_i}(v) − v to `total`. The estimate stands in for unobserved pixels."""

    def add_reduced_prox_step(
        self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor
    ) -> None:
        """Add prox_{γg_i}(v + γw) − v, where w is g_i's gradient at the last such result, or 0."""


class LinearTerm(Term, Protocol):
    """One whose operator is linear. The data's scales are taken from these."""

    @property
    def operator(self) -> Operator:
        """The block's physics."""

    @property
    def typical_frames(self) -> Tensor:
        """The same, with what the loss takes for outliers cut down."""

    @property
    def is_complete(self) -> bool:
        """Whether every pixel that the operator predicts was observed."""

    def add_back_projection(self, total: Tensor) -> None:
        """Add this block's share of Aᵀy to `total`, for the typical frames."""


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
