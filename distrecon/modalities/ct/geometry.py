"""The angles, the rotation axis and the detector of a CT scan."""

from typing import Annotated, Literal

from distrecon.modalities.common.rotation import Rotation
from distrecon.validation import Number, Whole, plausible

PixelSize = Annotated[
    Number, plausible(1e-3, 1e4, "give it in micrometres, not in millimetres or metres")
]


class CtGeometry(Rotation):
    """A parallel beam, and a rotation axis that is vertical in the frames."""

    modality: Literal["ct"] = "ct"
    pixel_um: PixelSize | None = None
    shadow: tuple[Whole, Whole] | None = None
    """The first and the last column that the sample ever covers, once the import has looked."""

    def is_truncated(self, start: int, stop: int) -> bool:
        """Return whether some of the sample is missed by the columns from `start` up to `stop`."""
        if self.shadow is None or self.centre is None:
            return False
        left, right = self.shadow[0] <= start, self.shadow[1] >= stop - 1
        if not self.is_full_turn:
            return left or right
        # What leaves the short side of the detector shows on the long one.
        return left if self.centre > (start + stop - 1) / 2 else right
