"""What ADMM and its incremental forms share."""

from dataclasses import dataclass

from torch import Tensor

from distrecon.solvers.protocols import Problem

_NONLINEAR_GAMMA = 20.0  # beyond about twice this, the proximal problem is no longer convex


def default_gamma(problem: Problem, relative: float) -> float:
    """Return γ, given as a multiple of one over the data term's curvature."""
    return (relative if problem.is_linear else min(relative, _NONLINEAR_GAMMA)) / problem.curvature


@dataclass(frozen=True)
class SplitState:
    """The estimate x, and the scaled dual variable s."""

    x: Tensor
    s: Tensor

    @property
    def is_provisional(self) -> bool:
        """Whether the denoiser has cleared x, as a threshold does until s has grown past it."""
        return not self.x.any() and bool(self.s.any())
