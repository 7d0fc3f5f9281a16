"""What the two projectors of a parallel beam share."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.ct.operators.preconditioner import RampPreconditioned
from distrecon.operators.protocols import Basis


class SliceBasis(Basis, Protocol):
    """The basis of a stack of square slices."""

    @property
    def slices(self) -> int:
        """The number of slices."""

    @property
    def side(self) -> int:
        """The width of a slice, whose middle lies on the axis."""


@dataclass(frozen=True)
class ParallelProjector(RampPreconditioned):
    """The line integrals of some views. Lengths are in pixels."""

    basis: SliceBasis
    frames: tuple[int, ...]
    """The views' indices in the scan."""
    angles_rad: NDArray[np.float64]
    centre: float
    columns: int

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return len(self.frames), self.basis.slices, self.columns

    @property
    def usual_gain(self) -> float:
        return float(self.basis.side)

    def onto(self, columns: range) -> Self:
        """Return the projector onto these columns, which may reach beyond the detector."""
        return replace(self, centre=self.centre - columns.start, columns=len(columns))
