"""The angles, the rotation axis and the detector of a CT scan."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from distrecon.physics.ct.coverage import covers_full_turn, missing_wedge_deg
from distrecon.validation import Number, Record, Whole, plausible

PixelSize = Annotated[
    Number, plausible(1e-3, 1e4, "give it in micrometres, not in millimetres or metres")
]

_TOLERABLE_WEDGE_DEG = 10


class CtGeometry(Record):
    """A parallel beam, and a rotation axis that is vertical in the frames."""

    modality: Literal["ct"] = "ct"
    angles_deg: tuple[Number, ...] = Field(min_length=1)
    centre: Number | None = None
    """The axis's column, zero-based. None until the import has found it."""
    pixel_um: PixelSize | None = None
    shadow: tuple[Whole, Whole] | None = None
    """The first and the last column that the sample ever covers, once the import has looked."""

    @property
    def frame_count(self) -> int:
        return len(self.angles_deg)

    @property
    def is_full_turn(self) -> bool:
        """Whether the sample is seen from all sides."""
        return covers_full_turn(np.array(self.angles_deg))

    def with_centre(self, centre: float | None) -> "CtGeometry":
        """Return the geometry with another centre, if one is given."""
        return self if centre is None else self.model_copy(update={"centre": centre})

    def is_truncated(self, start: int, stop: int) -> bool:
        """Return whether some of the sample is missed by the columns from `start` up to `stop`."""
        if self.shadow is None or self.centre is None:
            return False
        left, right = self.shadow[0] <= start, self.shadow[1] >= stop - 1
        if not self.is_full_turn:
            return left or right
        # What leaves the short side of the detector shows on the long one.
        return left if self.centre > (start + stop - 1) / 2 else right

    def angles_of(self, frames: Sequence[int]) -> NDArray[np.float64]:
        """Return these frames' angles, in degrees."""
        return np.array([self.angles_deg[frame] for frame in frames])

    def caution(self, frames: Sequence[int]) -> str | None:
        """Return a warning if these frames leave a wedge of directions out."""
        if (wedge := missing_wedge_deg(self.angles_of(frames))) <= _TOLERABLE_WEDGE_DEG:
            return None
        return (
            f"The angles leave {wedge:.0f}° of the half turn unseen, so edges along those "
            "directions will be blurred. If the scan did go round, check the angles and their unit."
        )
