"""The corrected views of a CT scan: with the beam's changes, zingers, shifts and lean undone."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from distrecon.feedback import Notes, counted
from distrecon.io.stack import Stack
from distrecon.modalities.common.consistency.miniature import Miniature
from distrecon.modalities.common.consistency.readings import measure
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.checks import PRECISION
from distrecon.modalities.ct.importing.beam_changes import blocked_pixels
from distrecon.modalities.ct.importing.counts import Correction
from distrecon.numerics import resampling
from distrecon.numerics.arrays import Floats

_TRUST = 1.2  # how much better another sign must fit than the file's own
# The places of more zingers than this share of a view, and than this count, are not remembered.
_KEPT_ZINGERS, _FEW_ZINGERS = 1 / 256, 64


class Faults(NamedTuple):
    """The pixels of a view that get no weight."""

    bad_pixels: int
    zingers: int
    """Their number, with that of the hot pixels."""
    places: NDArray[np.int32] | None
    """The flat indices of the zingers alone, in rising order, unless there are too many."""


@dataclass(frozen=True)
class Views:
    """Turns a scan's raw frames into attenuations, with NaN at the pixels that get no weight."""

    frames: Stack
    correction: Correction
    air: NDArray[np.float64] | None = None
    """The attenuation that air shows in each view."""
    blocked: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    """For each view that is partly blocked, the nearest ones that are not."""
    shifts: NDArray[np.float64] | None = None
    """How many rows and columns each view shows the sample away from its usual place."""
    tilt_deg: float = 0.0
    pivot: tuple[float, float] = (0, 0)
    """The row and the column of these frames about which the axis leans by `tilt_deg`."""
    faults: dict[int, Faults] = field(default_factory=dict)
    """What has been found in the views that were read whole."""

    @property
    def halo(self) -> int:
        """The rows on each side of a row that `aligned` draws on."""
        return rows_drawn_on(self.shifts, self.tilt_deg, self.frames.frame_shape[1])

    def on_detector(self, index: int, raw: Floats) -> tuple[Floats, int]:
        """Return a view as the detector saw it, and the number of its zingers."""
        values = self.correction.attenuation(index, raw)
        was_bad = np.isnan(values)
        zingers = self.correction.mask_zingers(values)
        is_bad = np.isnan(values)
        places = np.flatnonzero(is_bad & ~(was_bad | self.correction.is_hot)).astype(np.int32)
        is_few = len(places) <= max(_KEPT_ZINGERS * values.size, _FEW_ZINGERS)
        bad_pixels = int(np.count_nonzero(is_bad)) - zingers
        self.faults[index] = Faults(bad_pixels, zingers, places if is_few else None)
        if self.air is not None:
            values -= self.air[index]
        if index in self.blocked:
            values[blocked_pixels(values, self._clear_views(self.blocked[index]))] = np.nan
        return values, zingers

    def on_rows(self, index: int, raw: Floats, rows: slice) -> Floats:
        """Return the same for some rows of a view that has been seen, without a second search."""
        if (places := self.faults[index].places) is None or index in self.blocked:
            whole = raw if raw.shape == self.frames.frame_shape else self.frames.frame(index)
            return self.on_detector(index, whole)[0][rows]
        values = self.correction.attenuation(index, raw, rows)
        values[np.broadcast_to(self.correction.is_hot, self.frames.frame_shape)[rows]] = np.nan
        if len(places):
            places = places - (rows.start or 0) * values.shape[1]
            values.flat[places[(places >= 0) & (places < values.size)]] = np.nan
        if self.air is not None:
            values -= self.air[index]
        return values

    def aligned(self, index: int, values: Floats, first_row: int = 0) -> Floats:
        """Undo the shift and the lean of a view's rows. What lay beyond them gets no weight."""
        shift = np.zeros(2) if self.shifts is None else self.shifts[index]
        if not (shift.any() or self.tilt_deg):
            return values
        pivot = self.pivot[0] - first_row, self.pivot[1]
        return resampling.turned(values, shift, math.radians(self.tilt_deg), pivot)

    def read(self, index: int) -> Floats:
        """Read a view, and return it aligned."""
        return self.aligned(index, self.on_detector(index, self.frames.frame(index))[0])

    def miniature(self, angles: Angles) -> Miniature:
        """Read and shrink some of the views."""
        return Miniature.of(self.read, angles, self.frames.frame_shape, PRECISION)

    @functools.cached_property
    def _clear_views(self) -> Callable[[tuple[int, ...]], Sequence[Floats]]:
        @functools.lru_cache(maxsize=2)
        def read(indices: tuple[int, ...]) -> Sequence[Floats]:
            return [self.on_detector(index, self.frames.frame(index))[0] for index in indices]

        return read


def rows_drawn_on(shifts: ArrayLike | None, tilt_deg: float, columns: int) -> int:
    """Return how many rows on each side of a row are needed to undo these shifts and this lean."""
    if shifts is None and not tilt_deg:
        return 0
    moved = 0 if shifts is None else abs(np.asarray(shifts)[:, 0]).max()
    return (
        math.ceil(moved + 2 * columns * abs(math.sin(math.radians(tilt_deg / 2))))
        + resampling.REACH
    )


def with_shifts(views: Views, shifts: NDArray[np.float64], angles: Angles, notes: Notes) -> Views:
    """Return the views with a file's shifts undone, along each axis with the sign that fits.

    Files differ in whether a position is that of the sample or of the frame, and in its direction.
    """
    signs = np.ones(2)

    def misfit(axis: int, sign: int) -> float:
        signs[axis] = sign
        scan = replace(views, shifts=shifts * signs).miniature(angles)
        found = measure(scan, scan.angles)
        return (found[0].raw if found else 1.0) * (1 if sign == 1 else _TRUST)

    for axis in np.flatnonzero(shifts.any(0))[::-1].tolist():
        signs[axis] = min((1, -1, 0), key=functools.partial(misfit, axis))
    if not (shifts := shifts * signs).any():
        notes.add("The frames fit best without the shifts that the file records.")
        return views
    moved = counted(int(shifts.any(1).sum()), "view")
    notes.add(f"Undid the recorded shifts of {moved}, of up to {abs(shifts).max():.1f} pixels.")
    return replace(views, shifts=shifts)
