"""What the iterates of ADMM and its incremental forms share."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SplitState:
    """The estimate x, and the scaled dual variable s."""

    x: Tensor
    s: Tensor

    @property
    def is_provisional(self) -> bool:
        """Whether the denoiser has cleared x, as a threshold does until s has grown past it."""
        return not self.x.any() and bool(self.s.any())
