"""The problem that every solver is given."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from distrecon.numerics.reductions import UNSHARDED, Reductions
from distrecon.operators.protocols import NormalEquations
from distrecon.solvers.blocks import Blocks
from distrecon.solvers.minibatches import Schedule
from distrecon.solvers.scaled_prior import ScaledPrior

_LEAST_CURVATURE = 0.002  # of the typical one


class Scales(NamedTuple):
    """The magnitudes from which defaults follow. All scale with the data, so units cancel."""

    curvature: float = 0.0
    """The gain of AᵀA on this sample, ‖Aᵀy‖² / ‖y without noise‖², or zero if there is no signal.

    ‖A‖² would not do. It belongs to a uniform absorber, and can be ten times the gain on a
    clear sample.
    """
    contrast: float = 0.0
    """Roughly the range of the volume's values."""
    ridge: float = 0.0
    """The weight of ½‖x‖² in Tikhonov's solution."""
    gradient_scale: float = 0.0
    """The size that a prior's gradient should have in a voxel. It is a share of max|Aᵀy|, which
    allows for model error, and grows with the noise."""
    detail_curvature: float = 0.0
    """The gain of AᵀA on the details that a denoiser works on."""


class ClosedForms(NamedTuple):
    """What is known of the data term without a pass over its blocks. The tensors are read-only."""

    normal: NormalEquations | None = None
    """The normal equations of all blocks together."""
    back_projection: Tensor | None = None
    """The back-projection Aᵀy, if the data term is exactly ½‖A·x − y‖²."""
    direct_solution: Tensor | None = None
    """The volume that the model's own inverse gives, such as filtered back-projection."""
    lipschitz: float | None = None
    """The data term's largest curvature."""
    least_curvature: float | None = None
    """The whole objective's least curvature."""
    target: Tensor | None = None
    """The volume y, if the data term is ½‖x − y‖² over the voxels where y is not NaN."""
    delta: float | None = None
    """The factor δ, if the data term is δ·‖x − target‖₁ in place of ½‖x − target‖²."""


@dataclass(frozen=True)
class Problem:
    """Minimise (1/b)·Σ g_i(x) + weight·h(x), or find the equilibrium if the denoiser has no h."""

    blocks: Blocks
    schedule: Schedule
    prior: ScaledPrior
    weight: float
    scales: Scales
    initial: Tensor
    closed_forms: ClosedForms = ClosedForms()  # noqa: RUF009
    is_linear: bool = True
    """Whether the model is linear. If not, curvatures are Gauss-Newton approximations at a
    point."""
    is_quadratic: bool = True
    """Whether the loss is quadratic, so that its curvature has one bound everywhere."""
    reduce: Reductions = UNSHARDED
    gamma_factor: float = 1.0
    """A factor on the default γ of the solvers whose solution does not depend on γ."""

    @property
    def all_blocks(self) -> range:
        return range(self.schedule.blocks)

    @property
    def least_curvature(self) -> float:
        """The objective's least curvature, or a guess at it."""
        return self.closed_forms.least_curvature or _LEAST_CURVATURE * self.scales.curvature

    @property
    def zero(self) -> Tensor:
        """A volume of zeros. It takes no memory, and must not be written to."""
        return self.initial.new_zeros(()).expand(self.initial.shape)

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """Return D_σ(x), which must not be written to. For a convex prior that is prox_{σ²h}(x)."""
        return self.prior.denoise(x, sigma)

    def penalty(self, x: Tensor) -> float:
        """Return weight·h(x), for a prior that has a value, or none."""
        if not self.weight:
            return 0.0
        value = self.prior.formula.value(self.prior.in_units(x))
        return self.weight * (self.prior.unit or 1) * self.reduce.sum(value)
