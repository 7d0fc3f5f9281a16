"""What the calibration is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.corrected import Corrections
from distrecon.modalities.ct.importing.views import Views
from distrecon.modalities.ct.matrices import Doubles

_LIKELY_TILT_DEG = 1.5
_LEAST_VIEWS, _LEAST_ROWS, _LEAST_COLUMNS = 8, 12, 16


class Calibrating(NamedTuple):
    """What the user has said about the calibration. A centre that is missing is always sought."""

    tilt_deg: float | None = None
    """The axis's lean, if it is given."""
    is_auto: bool = True
    """Whether the lean and the direction of rotation are measured."""
    aligns: bool = False
    """Whether each frame's shift is."""

    @property
    def finds_tilt(self) -> bool:
        return self.is_auto and self.tilt_deg is None

    def likely_tilt_deg(self, geometry: CtGeometry) -> float:
        """Return the lean that the import of a few rows must allow for."""
        is_open = self.finds_tilt and geometry.crosses_slices and not geometry.vectors
        return _LIKELY_TILT_DEG if is_open else self.tilt_deg or 0.0


class Measurable(NamedTuple):
    """A scan after the import's first pass."""

    geometry: CtGeometry
    usable: Sequence[int]
    views: Views
    """The rows that the import reads."""
    whole_views: Callable[[], Views]
    corrections: Corrections
    frame_shape: tuple[int, int]
    """That of the whole detector."""
    middle_row: float
    """Where its middle lies among the rows of `views`."""

    @property
    def can_be_matched(self) -> bool:
        """Whether there are enough frames to reconstruct, and they show a sample."""
        is_enough = len(self.usable) >= _LEAST_VIEWS and self.frame_shape[1] >= _LEAST_COLUMNS
        return is_enough and self.geometry.shadow is not None

    @property
    def shows_lean(self) -> bool:
        """Whether the frames are high enough to measure the axis's lean."""
        return self.frame_shape[0] >= max(_LEAST_ROWS, self.frame_shape[1] / 16)


class Calibrated(NamedTuple):
    """The geometry of the frames once they are upright, and how to make them so."""

    geometry: CtGeometry
    tilt_deg: float = 0.0
    shifts: Doubles | None = None
    """How many rows and columns each frame shows the sample away from its usual place."""
    record: Mapping[str, Any] = {}
    """What was measured, as the summary gives it."""

    @property
    def centre(self) -> float:
        assert self.geometry.centre is not None
        return self.geometry.centre

    @property
    def moves_frames(self) -> bool:
        return bool(self.tilt_deg) or self.shifts is not None

    def with_centre(self, centre: float) -> "Calibrated":
        return self._replace(geometry=self.geometry.with_centre(centre))

    def applied_to(self, views: Views, middle_row: float) -> Views:
        """Return the views that undo all this. The detector's middle is at this row of theirs."""
        moves = [each for each in (views.shifts, self.shifts) if each is not None]
        return replace(
            views,
            shifts=sum(moves[1:], moves[0]) if moves else None,
            tilt_deg=self.tilt_deg,
            pivot=(middle_row, self.centre),
        )
