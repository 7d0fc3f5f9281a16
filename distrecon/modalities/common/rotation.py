"""A sample that turns about an axis, and how its angles cover the circle.

Angles are in degrees. They may repeat, and come in any order.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from distrecon.io.frame_set import Geometry
from distrecon.modalities.common.options import BinningOptions
from distrecon.operators.protocols import Window
from distrecon.validation import Number

Angles = NDArray[np.float64]

_WEDGE = 4.0  # a gap is a wedge if it is this many times the mean of the others
_WIDEST_STEP_DEG = 60.0
_DECIMALS = 6  # angles that agree to here are the same
_TOLERABLE_WEDGE_DEG = 10


class RotationOptions(BinningOptions):
    """The options of a model in which the sample turns about an axis."""

    found_by_import: ClassVar = ("centre",)

    centre: Number | None = None
    """The column of the rotation axis, before any crop or binning."""
    nonnegative: bool = False
    """Allow no value below zero."""

    def resolved(self, geometry: "Rotation", window: Window) -> Self:
        return self.model_copy(update={"centre": geometry.with_centre(self.centre).centre})

    def for_timing(self, window: Window) -> Self:
        middle = (window[1].start + window[1].stop - 1) / 2
        return self if self.centre is None else self.model_copy(update={"centre": middle})


class Rotation(Geometry):
    """The part of a geometry in which the sample turns about an axis that is vertical in frames."""

    per_frame: ClassVar = frozenset({"angles_deg"})

    angles_deg: tuple[Number, ...] = Field(min_length=1)
    centre: Number | None = None
    """The rotation axis's column, counted from zero, or None until the import has found it."""

    @property
    def frame_count(self) -> int:
        return len(self.angles_deg)

    @property
    def is_full_turn(self) -> bool:
        """Whether the sample is seen from all sides."""
        return covers_full_turn(np.array(self.angles_deg))

    def with_centre(self, centre: float | None) -> Self:
        """Return the geometry with another centre, if one is given."""
        return self if centre is None else self.model_copy(update={"centre": centre})

    def angles_of(self, frames: Sequence[int]) -> Angles:
        """Return these frames' angles, in degrees."""
        return np.array([self.angles_deg[frame] for frame in frames])

    def span_deg(self, frames: Sequence[int]) -> float:
        """Return how much of the circle these frames cover."""
        return covered_arc(self.angles_of(frames))[1]

    def wedge_deg(self, frames: Sequence[int]) -> float:
        """Return the wedge of directions that these frames leave out, or 0 if it is tolerable."""
        wedge = missing_wedge_deg(self.angles_of(frames))
        return wedge if wedge > _TOLERABLE_WEDGE_DEG else 0.0

    def caution(self, frames: Sequence[int]) -> str | None:
        """Return a warning if these frames leave a wedge of directions out."""
        if not (wedge := self.wedge_deg(frames)):
            return None
        return (
            f"The angles leave {wedge:.0f}° of the half turn unseen, so edges along those "
            "directions will be blurred. If the scan did go round, check the angles and their unit."
        )


def gaps(angles: Angles, period: float) -> tuple[Angles, NDArray[np.intp]]:
    """Return the gap after each distinct angle modulo `period`, and each angle's index in those."""
    distinct, places = np.unique((angles % period).round(_DECIMALS) % period, return_inverse=True)
    return np.diff(distinct, append=distinct[0] + period), places


def missing_wedge_deg(angles: Angles) -> float:
    """Return how many degrees of a half turn are unseen, beyond the usual step between views."""
    after = gaps(angles, 180)[0]
    return float(after.max() - _step(after)) if _has_wedge(after) else 0.0


def covered_arc(angles: Angles) -> tuple[float, float]:
    """Return the start and the length of the angles' arc, with half a step at each end."""
    after, places = gaps(angles, 360)
    if not _has_wedge(after):
        return 0.0, 360.0
    first = angles[places == (after.argmax() + 1) % len(after)][0]
    return float(first - _step(after) / 2), float(360 - after.max() + _step(after))


def covers_full_turn(angles: Angles) -> bool:
    """Return whether the angles go all the way round, or most of it."""
    return bool(gaps(angles, 360)[0].max() <= _WIDEST_STEP_DEG)


def shares_rad(angles: Angles, period: float) -> Angles:
    """Return the arc in radians that each view stands for. Repeated views share theirs.

    `period` is 180 or 360 degrees. With 180, no view stands for a missing wedge. With 360 a gap is
    filled, because the opposite views may have seen its directions.
    """
    after, places = gaps(angles, period)
    if period < 360 and _has_wedge(after):
        after = np.minimum(after, _WEDGE * _step(after))
    arcs = (after + np.roll(after, 1)) / 2 / np.bincount(places)
    return np.radians(arcs[places])


def _step(after: Angles) -> float:
    """Return the usual gap, weighted by length so that near repeats do not count."""
    others = np.sort(after)[:-1]
    return float(others @ others / others.sum()) if len(others) else 1.0


def _has_wedge(after: Angles) -> bool:
    return bool(after.max() > min(_WEDGE * _step(after), _WIDEST_STEP_DEG))
