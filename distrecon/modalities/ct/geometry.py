"""The angles, the rotation axis, the source and the detector of a CT scan."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

from pydantic import SerializerFunctionWrapHandler, model_serializer

from distrecon.modalities.common.rotation import Rotation
from distrecon.validation import Number, Whole, plausible

PixelSize = Annotated[
    Number, plausible(1e-5, 1e4, "give it in micrometres, not in millimetres or metres")
]

_ALWAYS_STORED = ("angles_deg", "centre", "modality", "pixel_um", "shadow")


class CtGeometry(Rotation):
    """A sample that turns in a parallel or a cone beam. matrices.py says where its points fall."""

    per_frame: ClassVar = frozenset({"angles_deg", "vectors"})

    modality: Literal["ct"] = "ct"
    pixel_um: PixelSize | None = None
    """The size of a pixel at the axis, and so of a voxel."""
    shadow: tuple[Whole, Whole] | None = None
    """The first and the last column that the sample ever covers, once the import has looked."""
    beam: Literal["parallel", "cone"] = "parallel"
    frame_shape: tuple[Whole, Whole] | None = None
    """The detector's rows and columns. Only a geometry whose rays cross slices has them."""
    source_to_axis_mm: Number | None = None
    source_to_detector_mm: Number | None = None
    centre_row: Number | None = None
    """The row that the central ray meets. By default it is the middle one."""
    axis_tilt_deg: Number = 0.0
    """How the axis leans in the frames. The import turns frames upright, and leaves 0 here."""
    lamino_deg: Number = 0.0
    feed_mm: Number = 0.0
    """How far the source and the detector advance along z, for each 360° that the angle grows."""
    middle_deg: Number = 0.0
    """The angle at which they pass z = 0."""
    vectors: tuple[tuple[Number, ...], ...] | None = None
    """Each view's source or ray, its detector's middle, and the steps to the next column and row.

    They are four triples (x, y, z) in millimetres, and take the place of the fields above.
    """

    @property
    def crosses_slices(self) -> bool:
        """Whether the rays need the general model, because they diverge, rise or lean."""
        return self.frame_shape is not None

    @property
    def voxel_mm(self) -> float:
        """The size of an unbinned voxel, or 1 if that is unknown."""
        return 1.0 if self.pixel_um is None else self.pixel_um / 1000

    @property
    def fan_deg(self) -> float:
        """The angle between the outermost rays of a row."""
        if self.source_to_axis_mm is None or self.frame_shape is None:
            return 0.0
        half_width_mm = self.frame_shape[1] / 2 * self.voxel_mm
        return 2 * math.degrees(math.atan(half_width_mm / self.source_to_axis_mm))

    def is_truncated(self, start: int, stop: int) -> bool:
        """Return whether some of the sample is missed by the columns from `start` up to `stop`."""
        if self.shadow is None or self.centre is None:
            return False
        left, right = self.shadow[0] <= start, self.shadow[1] >= stop - 1
        if not self.is_full_turn:
            return left or right
        # What leaves the short side of the detector shows on the long one.
        return left if self.centre > (start + stop - 1) / 2 else right

    def caution(self, frames: Sequence[int]) -> str | None:
        """Return a warning if these frames leave some directions out."""
        missing_deg = 180 + self.fan_deg - self.span_deg(frames)
        if (wedge := super().caution(frames)) or not self.fan_deg or missing_deg < 1:
            return wedge
        return (
            f"A beam {self.fan_deg:.0f}° wide needs {180 + self.fan_deg:.0f}° of rotation, and the "
            f"angles lack {missing_deg:.0f}° of that. Some edges far from the axis will be blurred."
        )

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out what a plain parallel beam does not need: checkpoints hold a hash of this."""
        fields = type(self).model_fields
        return {
            name: value
            for name, value in dump(self).items()
            if name in _ALWAYS_STORED or value != fields[name].default
        }
