"""The projector for plain pictures in memory, as training needs it."""

import numpy as np
from torch import Tensor

from distrecon.modalities.ct.operators.fbp import FilteredBackProjection
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.ct.operators.projector import NumbaProjector
from distrecon.numerics import arrays


class Projections:
    """A `LinearOperator`: line integrals in pixels, from even views over 180°.

    The pictures are square, and have this shape (..., y, x). `turn` is the first angle, in steps.
    """

    def __init__(self, shape: tuple[int, ...], views: int, bins: int, turn: float = 0.0) -> None:
        side, frames, centre = shape[-1], tuple(range(views)), (bins - 1) / 2
        self._shape, self._basis = shape, LaneLayout(int(np.prod(shape[:-2])), side)
        angles_rad = (np.arange(views) + turn) * np.pi / views
        self._projector = NumbaProjector(self._basis, frames, angles_rad, centre, bins)
        shares = dict.fromkeys(frames, np.pi / views)
        self._inverse = FilteredBackProjection(shares, centre, False, False)

    def forward(self, x: Tensor) -> Tensor:
        """Return the line integrals of the pictures, as (view, picture, bin)."""
        return self._projector.forward(self._basis.analyse(x.reshape(1, -1, *x.shape[-2:])))

    def adjoint(self, y: Tensor) -> Tensor:
        self._projector.add_adjoint(y, total := arrays.zeros(self._basis.shape))
        return self._basis.synthesise(total).view(self._shape)

    def inverse(self, y: Tensor) -> Tensor:
        """Return the filtered back-projection."""
        self._inverse.add_share(self._projector, y, total := arrays.zeros(self._basis.shape))
        return self._basis.synthesise(total).view(self._shape)
