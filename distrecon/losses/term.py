"""One block's share of the data term, and what the block keeps between iterations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from distrecon.numerics.reductions import UNSHARDED, Reductions

AnyOperator = TypeVar("AnyOperator")


class BlockArray(Enum):
    """The arrays that a block may keep. Checkpoints store them under these names.

    All but the last are the size of the block's frames, or less.
    """

    RESIDUAL = auto()
    """The frames r for which weight·Bᵀr is the gradient at the block's last proximal point."""
    SPLIT = auto()
    """The warm start of the inner ADMM iterations of the l1 loss."""
    MULTIPLIER = auto()
    """The l1 loss's dual variable, in a proximal map of all blocks together."""
    SOLUTION = auto()
    """The warm start of conjugate gradients."""
    DUAL = auto()
    """The loss's dual variable in the primal-dual method."""
    BASELINE = auto()
    """The contribution to the frames of the part of the sample that lies beyond the grid."""
    GRADIENT = auto()
    """A non-linear block's gradient at its last step, which its residual no longer gives."""


class BlockState(Protocol):
    """The arrays that one block keeps. A dict will do."""

    def get(self, what: BlockArray, /) -> Tensor | None:
        """Return what was stored last, if anything. It must not be written to."""

    def __setitem__(self, what: BlockArray, value: Tensor, /) -> None:
        """Store a tensor, which must not be written to afterwards."""


class ProximalMap(ABC):
    """The map from v to prox_{γg}(v) = argmin ‖z − v‖²/2 + γ·g(z), for one block's term g."""

    @abstractmethod
    def add_shifted_step(self, v: Tensor, gamma: float, total: Tensor, r: Tensor | None) -> Tensor:
        """Add z − v to `total`, for z = prox_{γg}(v + γ·weight·Bᵀr). None stands for r = 0.

        Returns the r for which weight·Bᵀr is the gradient of g at z.
        """

    def add_step(self, v: Tensor, gamma: float, total: Tensor) -> None:
        """Add prox_{γg}(v) − v to `total`."""
        self.add_shifted_step(v, gamma, total, None)


@dataclass(frozen=True)
class Term(ABC, Generic[AnyOperator]):
    """One block's share g of the data term. It acts on coefficients in the model's basis."""

    operator: AnyOperator
    frames: Tensor
    """The measurements (frame, row, column), without margins. NaN marks an unobserved pixel."""
    weight: float
    """The number of fitted blocks, so that the mean of their terms is the whole loss."""
    state: BlockState = field(default_factory=dict[BlockArray, Tensor])
    noise: float = 0.0
    """The usual standard deviation of the noise in a pixel."""
    reduce: Reductions = UNSHARDED
    block: int = 0
    """The block's number in its region."""
    has_gaps: bool | None = None
    """Whether the frames hold a NaN, if that is known. To find out would mean to wait for a GPU."""

    @abstractmethod
    def assess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return g(x), and the predicted frames minus the measured ones, both on x's device."""

    @abstractmethod
    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        """Add ∇g(x) to `total`, or a subgradient if the loss is not smooth."""

    @abstractmethod
    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        """Add the Hessian of g times `direction` to `total`. A non-linear term takes it `at` x."""

    @abstractmethod
    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        """For g = f(B·x), set the block's dual variable r to prox_{Sf*}(r + S·B·x), and add Bᵀr.

        S is `step` times the pixels' weights in `add_curvature`.
        """

    @abstractmethod
    def proximal_map(self, estimate: Tensor) -> ProximalMap:
        """Return the proximal map of g. The estimate of x stands in for unobserved pixels."""

    def add_smoothed_gradient(self, x: Tensor, total: Tensor) -> None:
        """Add the gradient that goes with `add_curvature`. For a smooth loss it is ∇g(x)."""
        self.add_gradient(x, total)

    def add_back_projection(self, total: Tensor) -> None:
        """Add this block's share of Aᵀy to `total`. By default that is −∇g(0)."""
        zero, gradient = torch.zeros_like(total), torch.zeros_like(total)
        self.add_gradient(zero, gradient)
        total -= gradient

    def _expected_misfit(self, model_error: Tensor) -> Tensor:
        """Return the misfit that a good volume should leave, with the noise. It is never zero."""
        size = (model_error.double().square() + self.noise**2).sqrt_()
        return size.masked_fill_(size == 0, 1).to(self.frames.dtype)

    def evened(self, misfit: Tensor, frame: int) -> Tensor:
        """Return one frame's misfit, scaled so that the noise in each pixel is `noise`."""
        return misfit

    @property
    def typical_frames(self) -> Tensor:
        """The frames, with the values that the loss treats as outliers clamped."""
        return self.frames

    @property
    def is_complete(self) -> bool:
        """Whether every pixel that the operator predicts was observed, with the weight 1."""
        return False
