"""What solvers and engines need from a prior."""

from typing import Protocol, runtime_checkable

from torch import Tensor


class Prior(Protocol):
    """A denoiser of float32 volumes (c, z, y, x)."""

    @property
    def halo(self) -> tuple[int, int, int]:
        """How many voxels of context a patch needs on each side, along z, y and x."""

    def warm_start(self, x: Tensor) -> Tensor | None:
        """Return the blank state that an iterative denoiser carries from call to call, if any."""

    def __call__(self, x: Tensor, sigma: float, state: Tensor | None = None) -> Tensor:
        """Remove noise of level `sigma`. `x` is left as it is, and `state` is updated in place."""


@runtime_checkable
class ConvexPrior(Prior, Protocol):
    """A prior whose denoiser is the proximal map of σ²·h, for a convex h."""

    def value(self, x: Tensor) -> float:
        """Return h(x)."""
