"""What solvers and engines need from a prior."""

from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

Box = tuple[slice, slice, slice]
"""Ranges along (z, y, x)."""

WHOLE: Box = (slice(None), slice(None), slice(None))
UNLIMITED = 2**31


class Tiling(NamedTuple):
    """How a prior wants a volume cut into patches. Triples are (z, y, x)."""

    halo: tuple[int, int, int] = (0, 0, 0)
    """How many voxels of context a patch needs on each side."""
    largest: tuple[int, int, int] = (UNLIMITED, UNLIMITED, UNLIMITED)
    """The largest patch, without its halo."""
    stride: int = 1
    """Patches start at multiples of this along y and x."""


class Prior(Protocol):
    """A denoiser of float32 volumes (c, z, y, x)."""

    @property
    def tiling(self) -> Tiling:
        """The patches that it works in."""

    @property
    def least_sigma(self) -> float:
        """For a trained denoiser, the least σ to run it at, as a share of the volume's contrast.

        With 0, solvers call it as it is.
        """

    @property
    def unit(self) -> float:
        """The value that it takes for 1, as a share of the volume's contrast.

        With 0, it works on any scale.
        """

    def weight(self, slope: float, curvature: float) -> float:
        """Return the default weight, given those `Scales` of the data. Then σ² = step·weight."""

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        """Estimate the memory that it takes, besides its input and its result."""

    def warm_start(self, x: Tensor) -> Tensor | None:
        """Return the blank state that an iterative denoiser carries from call to call, if any."""

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        """Remove noise of level `sigma`, and return the part `core`.

        `x` is left as it is, and `state` is updated in place.
        """


@runtime_checkable
class ConvexPrior(Prior, Protocol):
    """A prior whose denoiser is the proximal map of σ²·h, for a convex h."""

    def value(self, x: Tensor) -> float:
        """Return h(x)."""


class Liftable(ConvexPrior, Protocol):
    """A convex prior that is a saddle value: h(x) = ⟨K·x, v⟩ − …, at the best variables v."""

    def slope(self, x: Tensor) -> Tensor:
        """Return a subgradient of h."""

    def lift(self, x: Tensor) -> Tensor:
        """Return variables to start from, at x."""

    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        """Step the variables in place, by steps S with ‖√S·K‖² ≤ `step`. Returns Kᵀv."""
