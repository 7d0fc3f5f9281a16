"""The CT projector for single pictures, as an operator for `distrecon.solve`."""

import numpy as np
import torch
from torch import Tensor

from distrecon.cpu import arrays
from distrecon.physics.ct.fbp import FilteredBackProjection
from distrecon.physics.ct.lanes import Lanes
from distrecon.physics.ct.projector import NumbaProjector, views_of


class Projections:
    """Line integrals in pixels through a square picture, from even views over 180°."""

    def __init__(self, side: int, views: int, bins: int) -> None:
        self._basis, frames, centre = Lanes(1, side), tuple(range(views)), (bins - 1) / 2
        table = views_of(np.arange(views) * np.pi / views, side, centre)
        self._projector = NumbaProjector(self._basis, frames, table, bins)
        self._fbp = FilteredBackProjection(
            dict.fromkeys(frames, np.pi / views), centre, False, False
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._projector.forward(self._basis.analyse(x[None, None]))

    def adjoint(self, y: Tensor) -> Tensor:
        self._projector.add_adjoint(y, total := arrays.zeros(self._basis.shape))
        return self._basis.synthesise(total)[0, 0]

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """Return the filtered back-projection."""
        total = arrays.zeros(self._basis.shape)
        self._fbp.add_share(self._projector, torch.tensor(y, dtype=torch.float32), total)
        return self._basis.synthesise(total)[0, 0].numpy()
