"""The options of a CT reconstruction."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from distrecon.modalities.common.rotation import Rotation, RotationOptions
from distrecon.modalities.ct.importing.rings.removal import RingRule
from distrecon.modalities.ct.operators.fbp import Filter
from distrecon.operators.box import Box, box_span
from distrecon.operators.protocols import Window

_FOURIER_COLUMNS, _FOURIER_VIEWS = 768, 192  # from these on, the Fourier projector is chosen


class CtOptions(RotationOptions):
    """The options of both models, and of the import that a run begins with."""

    for_import: ClassVar = ("rings", "align", "calibrate")
    for_direct_solution: ClassVar = ("filter",)

    rings: RingRule | None = None
    """How the import removes rings. By default the scan's key `remove_rings` decides."""
    align: bool = False
    """Find each frame's shift, and undo it."""
    calibrate: Literal["auto", "none"] = "auto"
    """Whether the import measures the axis's lean and the direction of rotation."""
    filter: Filter = "ramp"
    """The filter of FBP."""
    box: Box | None = None
    """The part of the volume that is wanted, in voxels, as "Z0:Z1,Y0:Y1,X0:X1"."""

    def for_part(self) -> Self:
        return self.model_copy(update={"box": None})


class ParallelOptions(CtOptions):
    """The options of the parallel-beam model."""

    of_first_release: ClassVar[Mapping[str, Any]] = {"projector": "distance-driven"}

    projector: Literal["auto", "fourier", "distance-driven"] = "auto"
    """How the line integrals are computed. By default that follows from the scan's size."""

    def resolved(self, geometry: Rotation, window: Window) -> Self:
        options = super().resolved(geometry, window)
        if self.projector != "auto":
            return options
        columns = (window[1].stop - window[1].start) // self.bin
        is_large = columns >= _FOURIER_COLUMNS and geometry.frame_count >= _FOURIER_VIEWS
        chosen = "fourier" if is_large else "distance-driven"
        return options.model_copy(update={"projector": chosen})

    def needed_part(self, window: Window) -> Window:
        top, bottom = window[0].start, window[0].stop
        slices = box_span(self.box, 0, len(range(top, bottom, self.bin)))
        rows = slice(top + self.bin * slices.start, min(top + self.bin * slices.stop, bottom))
        return rows, window[1]
