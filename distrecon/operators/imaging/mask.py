"""The operator of inpainting, which keeps the known pixels and sets the others to zero."""

from torch import Tensor

from distrecon.operators.imaging.diagonal import Diagonal


class Mask(Diagonal):
    """A·x = known·x, for truth values (z, y, x). With all of them true, it is the identity."""

    largest_gain = 1.0

    def __init__(self, known: Tensor) -> None:
        super().__init__(known.shape)
        self._known = known

    def forward(self, x: Tensor) -> Tensor:
        return x[0] * self._known

    def adjoint(self, frames: Tensor) -> Tensor:
        return (frames * self._known)[None]

    def solve(self, right: Tensor, gamma: float) -> Tensor:
        return (right / (1 + gamma)).where(self._known, right)
