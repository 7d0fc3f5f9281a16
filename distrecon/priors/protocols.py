"""What solvers and engines need from a prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Protocol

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
    by_slice: bool = False
    """Whether each slice is denoised alone and nothing is kept, so z can be cut anywhere."""


class GpuUse(NamedTuple):
    """What a prior holds on a GPU in plain torch, in multiples of the array that it is given."""

    kept: float = 0
    """The size of a warm start, or of the variables of a primal-dual solver."""
    working: float = 3
    """The temporary arrays of one call of the denoiser, besides those that it makes in batches."""
    formula: float = 3
    """The same for a subgradient or a dual step, which take the whole volume."""
    stacks: bool = False
    """Whether it treats each channel alone, and its warm start's first axis follows the channels.
    Patches of one shape can then be denoised together, as the channels of one array."""


class PriorUse(Enum):
    """The ways in which a solver can use a prior h."""

    DENOISER = auto()
    """The solver calls the denoiser, which every prior has."""
    VALUE = auto()
    """The solver calls the denoiser and evaluates h, which must be convex."""
    GRADIENT = auto()
    """The solver takes the gradient of h in place of the denoiser. See `Differentiable`."""
    LIFTED = auto()
    """The solver treats h as a saddle-point problem. See `Liftable`."""
    WAVELET = auto()
    """The solver works on wavelet coefficients, and h must be their l1 norm."""


class PriorTraits(NamedTuple):
    """What must be known of a prior before it is built."""

    uses: frozenset[PriorUse] = frozenset({PriorUse.DENOISER})
    options: frozenset[str] = frozenset()
    """The settings that the prior takes, out of weights, precision and fidelity."""
    restore_defaults: Mapping[str, object] = {}
    """The solver, with its options, that restores an image soonest with this prior."""
    is_nonconvex: bool = False
    """Whether the prior is a `NonconvexPrior`."""

    @property
    def is_convex(self) -> bool:
        """Whether the prior is a `ConvexPrior`."""
        return PriorUse.VALUE in self.uses

    @property
    def has_value(self) -> bool:
        """Whether the denoiser is the proximal map of a known h."""
        return self.is_convex or self.is_nonconvex


class Prior(ABC):
    """A denoiser of float32 volumes (c, z, y, x)."""

    traits: ClassVar[PriorTraits] = PriorTraits()
    least_sigma: ClassVar[float] = 0.0
    """The least σ to run a trained denoiser at, as a share of the volume's contrast. With 0,
    solvers call the prior as it is."""
    unit: ClassVar[float] = 0.0
    """The value that the prior takes for 1, as a share of the volume's contrast. With 0, it works
    on any scale."""

    @property
    def tiling(self) -> Tiling:
        """The patches that the prior works in. By default it takes the whole volume."""
        return Tiling()

    @property
    def full_scale(self) -> float:
        """The value that a denoiser of limited range takes for 1, over the volume's contrast.

        Both the volume and σ are divided by that value. With 0, the denoiser takes any values.
        """
        return 0.0

    @property
    def runs_on_shards(self) -> bool:
        """Whether the prior can work on a sharded volume, as every denoiser can."""
        return True

    @property
    def collapses_depth(self) -> bool:
        """Whether a high weight squeezes objects into one slice, where the frames allow that."""
        return False

    @property
    def digest(self) -> str | None:
        """A digest of the trained weights, if any. It does not depend on their file's name."""
        return None

    @abstractmethod
    def weight(self, gradient_scale: float, curvature: float) -> float:
        """Return the default weight, given two of the data's `Scales`. Then σ² = step·weight."""

    def unit_for(self, contrast: float, voxel_error: float) -> float:
        """Return the value that the prior takes for 1, or 0 if it works on any scale.

        `voxel_error` is the data's gradient scale over their curvature.
        """
        return self.unit * contrast

    @abstractmethod
    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        """Estimate the memory that the denoiser takes, besides its input and its result."""

    @property
    def gpu_use(self) -> GpuUse:
        """The memory that the prior takes on a GPU."""
        return GpuUse()

    def warm_start(self, x: Tensor) -> Tensor | None:
        """Return the blank state that an iterative denoiser carries from call to call, if any."""
        return None

    @abstractmethod
    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        """Remove noise of level `sigma`, and return the part `core`.

        `x` is left as it is, and `state` is updated in place.
        """


class NonconvexPrior(Prior):
    """A prior whose denoiser seeks the proximal map of σ²·h, for an h that is not convex.

    Solvers take only its denoiser. Its value goes into the summary's objective.
    """

    @property
    @abstractmethod
    def reach(self) -> int:
        """How far from its first voxel a term of h reaches, along any axis."""

    @abstractmethod
    def value(self, x: Tensor, core: Box = WHOLE) -> float:
        """Return the terms of h(x) that begin in `core`.

        x must begin at a multiple of the tiling's stride.
        """


class ConvexPrior(Prior):
    """A prior whose denoiser is the proximal map of σ²·h, for a convex h."""

    @property
    def reach(self) -> tuple[int, int, int]:
        """How far apart along (z, y, x) the voxels in one term of h can lie.

        A volume can be sharded only if this is limited along z.
        """
        return UNLIMITED, UNLIMITED, UNLIMITED

    @property
    def runs_on_shards(self) -> bool:
        return self.reach[0] < UNLIMITED

    @abstractmethod
    def value(self, x: Tensor) -> float:
        """Return h(x), summed over the voxels that are given."""


class Liftable(ConvexPrior):
    """A convex prior that is a saddle value: h(x) = ⟨K·x, v⟩ − …, at the best variables v."""

    @abstractmethod
    def subgradient(self, x: Tensor) -> Tensor:
        """Return a subgradient of h."""

    @abstractmethod
    def lift(self, x: Tensor) -> Tensor:
        """Return the variables v that a primal-dual solver starts from, at the volume x.

        Their last three axes follow (z, y, x), wherever `reach` is limited.
        """

    @abstractmethod
    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor:
        """Step the variables in place, by steps S with ‖√S·K‖² ≤ `step`. Returns Kᵀv."""


class Differentiable(Liftable):
    """A convex prior whose subgradient can drive the accelerated PDE."""

    @property
    def has_corners(self) -> bool:
        """Whether the curvature of h is unbounded."""
        return True

    def stiffness(self, x: Tensor) -> float:
        """Return the largest curvature of h on volumes of the shape of x.

        If the curvature is unbounded, return that of the parabola whose gradient equals h's at a
        distance of one unit.
        """
        return 4.0

    def stencil(self, x: Tensor) -> tuple[tuple[float, ...], float, float] | None:
        """Return the factors of the differences, and φ's floor and growth, for an `Energy`."""
        return None


class Valued(Protocol):
    """The value of a prior, on the voxels that a solver holds."""

    def value(self, x: Tensor) -> float: ...


class Formula(Valued, Protocol):
    """What solvers use of a convex prior besides its denoiser, on the voxels that they hold.

    In one process that is the prior itself. It has the methods that its `traits` promise.
    """

    @property
    def has_corners(self) -> bool: ...
    def stiffness(self, x: Tensor) -> float: ...
    def stencil(self, x: Tensor) -> tuple[tuple[float, ...], float, float] | None: ...
    def subgradient(self, x: Tensor) -> Tensor: ...
    def lift(self, x: Tensor) -> Tensor: ...
    def ascend(self, x: Tensor, lifted: Tensor, step: float) -> Tensor: ...
