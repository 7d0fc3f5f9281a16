"""The doubts about a scan in which the sample turns."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from distrecon.feedback import Doubt
from distrecon.modalities.common.consistency import motion, neighbours, readings
from distrecon.modalities.common.consistency.centre import Lines, find_centre
from distrecon.modalities.common.consistency.conditions import (
    Condition,
    centre_of,
    conditions_for,
    inconsistency,
)
from distrecon.modalities.common.consistency.miniature import Miniature
from distrecon.modalities.common.consistency.motion import Cause
from distrecon.modalities.common.consistency.protocols import Findings, FramesInUse
from distrecon.modalities.common.importing.orders import text_orders
from distrecon.modalities.common.importing.shadow import in_bands
from distrecon.modalities.common.rotation import Angles, Rotation
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps
from distrecon.numerics.smoothing import unsmoothed

SIDEWAYS = Doubt(
    "axis",
    "The rotation axis is not vertical: it seems to lie along the rows, because each column keeps "
    "its sum from view to view, and the rows do not. Save the frames with rows and columns "
    'swapped, or for CT give axis = "horizontal".',
)
OUT_OF_ORDER = Doubt(
    "frame-order",
    "The frames do not follow their angles: some are far more like distant views than like their "
    "neighbours. Check the order of the files and of the angles, or give a table of angles with "
    "each file's name.",
)

_LEAST_VIEWS, _LEAST_COLUMNS = 8, 16
_EXPLAINS, _EXPLAINS_ALL = 0.6, 0.95  # of the inconsistency
_LEAST_DRIFT, _LEAST_OFFSET = 1.5, 1.0  # voxels
_USEFUL_ERROR_RAD, _USEFUL_ROWS = 0.01, 16


def wrong_centre(used: float, found: float) -> Doubt:
    """Return the doubt about a centre that the frames contradict."""
    return Doubt(
        "axis",
        f"The rotation axis is taken to be at column {used:g}, but the frames turn about column "
        f"{found:.1f}. Give --centre {found:.1f}.",
    )


@dataclass
class RotationCheck:
    """Tests the frames that a run uses. Of complex frames it takes the phase."""

    frames: FramesInUse
    precision: float
    """That of the `Miniature`."""
    tolerance: float
    """The inconsistency that is a doubt even without a known cause."""

    @property
    def is_possible(self) -> bool:
        """Whether there are enough frames, and they show a sample."""
        enough = len(self.frames.indices) >= _LEAST_VIEWS and self._shape[1] >= _LEAST_COLUMNS
        return enough and self.scan.shadow is not None

    @functools.cached_property
    def scan(self) -> Miniature:
        """The miniature of the run's rows, across the whole detector."""
        return self.miniature_of(plane=-1)

    def miniature_of(self, plane: int) -> Miniature:
        """Return the miniature of one of the planes that each frame is stored as."""
        return Miniature.of(
            lambda view: self._read(view)[plane], self._angles, self._shape, self.precision
        )

    def findings(self, *more: Callable[[], Doubt | None]) -> Findings:
        """Return the first doubt, since one fault can make every later test fail too."""
        if not self.is_possible:
            return Findings()
        tests = self._sideways, self._angles_doubt, self._lean_doubt, self._drift_doubt, *more
        doubt = next(filter(None, (test() for test in (*tests, self._unexplained_doubt))), None)
        doubts = [doubt] if doubt else list(filter(None, [self._centre_doubt()]))
        lean = self._lean if not doubt or doubt.kind == "axis" else None
        is_precise = lean and lean.error < _USEFUL_ERROR_RAD and self._shape[0] >= _USEFUL_ROWS
        if lean is None or not (is_precise or self._leans):
            return Findings(doubts)
        return Findings(doubts, {"axis_tilt_deg": round(math.degrees(lean.angle), 3)})

    def cause(self, fit: Callable[[Miniature, Condition, float], Cause]) -> Cause | None:
        """Return a fault of motion.py, if the frames are inconsistent and it explains that."""
        if self._condition is None or self._share < readings.LEAST_SHARE:
            return None
        found = fit(self._bands, self._condition, self._centre)
        return found if found.explained > _EXPLAINS else None

    def _sideways(self) -> Doubt | None:
        return SIDEWAYS if motion.lies_sideways(self.scan.values) else None

    def _angles_doubt(self) -> Doubt | None:
        scan, angles = self._bands, self._angles
        if self._share < readings.LEAST_SHARE and (scan.is_in_view or not self._is_out_of_order):
            return None
        if self._leans and self._lean_explains:
            return None
        names = [self.frames.dataset.records[index].name for index in self.frames.indices]
        orders = readings.other_orders(angles, names)
        orders += [readings.Reading(angles[order], how) for order, how in text_orders(len(angles))]
        is_drift = self._drift is not None and self._drift.explained > _EXPLAINS_ALL
        order, span = readings.best_reading(scan, orders), readings.other_span(scan, angles)
        if span and not is_drift and readings.best_reading(scan, [span, order]) is span:
            return Doubt("angles", self._span_message(span.angles))
        if order:
            return Doubt(
                "frame-order",
                f"The frames do not follow their angles. They fit if {order.description}. List the "
                "angles in the order of the frames, or give a table with each file's name.",
            )
        is_blocked = any(each["kind"] == "outliers" for each in self.frames.dataset.contents.doubts)
        if self._is_out_of_order and not (is_drift or is_blocked):
            return self._change_doubt() or self._shift_doubt() or OUT_OF_ORDER
        return None

    def _span_message(self, other: Angles) -> str:
        factor, every = np.ptp(other) / np.ptp(self._angles), np.array(self._geometry.angles_deg)
        right, steps = every[0] + factor * (every - every[0]), np.diff(every)
        remedy = f"Check the angles: they fit if they are multiplied by {factor:.4g}."
        if np.allclose(steps, steps[0], rtol=1e-3) and self.frames.numbers[-1] == len(steps):
            remedy = (
                f"They fit with angles_deg = {{ start = {right[0]:.6g}, stop = {right[-1]:.6g}, "
                f"step = {factor * steps.mean():.8g} }} in a scan.toml."
            )
        return (
            f"The angles span {np.ptp(every):.4g}°, but the frames turn through about "
            f"{np.ptp(right):.0f}°. {remedy}"
        )

    def _lean_doubt(self) -> Doubt | None:
        # Beside a large inconsistency that it does not explain, a lean is another fault's echo.
        if not (self._leans and (self._share < self.tolerance or self._lean_explains)):
            return None
        lean = cast(motion.Lean, self._lean)
        offset = abs(lean.angle) * self._shape[0] / 2
        return Doubt(
            "axis",
            f"The rotation axis is not vertical. It leans by {abs(math.degrees(lean.angle)):.2g}°, "
            f"with its lower end to the {'right' if lean.angle > 0 else 'left'}, so the first and "
            f"last slices are off centre by {offset:.1f} pixels. Rotate the frames to make it "
            f"upright, or give axis_tilt_deg = {math.degrees(lean.angle):.2f}. If you have given "
            "a tilt already, add this to it.",
        )

    def _drift_doubt(self) -> Doubt | None:
        if (drift := self._drift) and drift.size > _LEAST_DRIFT * self._voxel:
            return Doubt(
                "axis",
                f"The axis or the sample moves sideways by about {drift.size:.1f} pixels during "
                "the scan, which blurs every edge. Align the frames, as --align does for CT, "
                "or use --bin.",
            )
        return None

    def _shift_doubt(self) -> Doubt | None:
        shift = motion.shift_along_axis(self.scan)
        if shift.explained < _EXPLAINS or shift.size < _LEAST_OFFSET * self._voxel:
            return None
        return Doubt(
            "axis",
            f"The frames are shifted against each other, by about {shift.size:.1f} pixels along "
            "the axis alone. Align them, as --align does for CT. For a helical CT scan, give "
            "feed_mm instead.",
        )

    def _unexplained_doubt(self) -> Doubt | None:
        if self.frames.dataset.contents.doubts:
            return None
        if self._share < self.tolerance:
            return self._break_doubt()
        message = (
            "No rigid sample in a parallel beam could cast these frames: "
            f"{min(self._share, 1):.0%} of the change from view to view is inconsistent. The "
            "sample may have moved or changed, the beam may have hardened or may differ from the "
            "flats or the background, the angles may be wrong, or this may be a cone-beam or "
            "laminography scan. If a part of the scan is sound, choose it with --frames."
        )
        cause = self._change_doubt() or self._break_doubt() or self._shift_doubt()
        return cause or Doubt("geometry", message)

    def _break_doubt(self) -> Doubt | None:
        if (found := neighbours.find_break(self._bands)) is None:
            return None
        first, last = self._number(found.first), self._number(found.last)
        if found.is_stall:
            return Doubt(
                "angles",
                f"The sample stands still from frame {first} to frame {last}, although the angles "
                "go on. If the stage was stuck, give the angles that it really had.",
            )
        return Doubt(
            "geometry",
            f"The view leaps between the frames {first} and {last}. Frames may be missing there, "
            "or the sample may have moved or changed. Give the true angles, or use the frames on "
            "one side with --frames.",
        )

    def _change_doubt(self) -> Doubt | None:
        """Return a doubt if the first half turn fits on its own."""
        turned = np.r_[0, abs(np.diff(self._angles)).cumsum()]
        if turned[-1] < 300 or (count := int((turned < 180 - 1e-6).sum())) < _LEAST_VIEWS:
            return None
        part = self._bands.of_views(self._bands.views < count)
        left = readings.worst_share(part, part.angles) if part.is_in_view else math.inf
        if left > (1 - _EXPLAINS_ALL) * self._share:
            return None
        first, last = self._number(0), self._number(count - 1)
        return Doubt(
            "geometry",
            "The sample changed during the scan: the first half turn is consistent, but later "
            f"frames contradict it. Reconstruct a half turn at a time, as with --frames "
            f"{first}:{last + 1}.",
        )

    def _centre_doubt(self) -> Doubt | None:
        """Compare a centre that was not measured, or not surely, with the frames."""
        used, calibration = self.frames.options.centre, self.frames.dataset.contents.calibration
        if used == calibration.get("centre"):
            return None

        @functools.cache
        def lines(view: int) -> Lines:
            bridge_gaps(values := self._read(view)[-1])
            return in_bands(values).astype(np.float64)

        assert self.scan.shadow is not None
        (first, last), step = self.scan.shadow, self.scan.bins[1]
        shadow = (first * step, last * step + step - 1) if self.scan.is_in_view else None
        found = find_centre(self._angles, lines, self._shape[1], shadow or (0, self._shape[1] - 1))
        if found.doubt is None and abs(found.centre - used) > _LEAST_OFFSET * self._voxel:
            return wrong_centre(used, found.centre)
        return None

    @functools.cached_property
    def _bands(self) -> Miniature:
        return self.scan.in_bands(readings.BANDS)

    @functools.cached_property
    def _centre(self) -> float:
        return centre_of(self._bands)

    @functools.cached_property
    def _condition(self) -> Condition | None:
        """The condition that the frames break most."""
        conditions = conditions_for(self._bands, self._centre)
        return max(conditions, key=lambda each: inconsistency(self._bands, each), default=None)

    @functools.cached_property
    def _share(self) -> float:
        return inconsistency(self._bands, self._condition).share if self._condition else 0.0

    @functools.cached_property
    def _drift(self) -> Cause | None:
        return self.cause(motion.drift)

    @functools.cached_property
    def _is_out_of_order(self) -> bool:
        return neighbours.is_out_of_order(self._bands)

    @functools.cached_property
    def _lean(self) -> motion.Lean | None:
        return motion.lean(self.scan, self._centre)

    @property
    def _leans(self) -> bool:
        """Whether the axis surely leans, and by enough to blur the first and the last slice."""
        return self._lean is not None and self._lean.blurs(self._shape[0] / self._voxel)

    @functools.cached_property
    def _lean_explains(self) -> bool:
        angle = cast(motion.Lean, self._lean).angle
        upright = motion.upright(self.scan, self._centre, angle).in_bands(readings.BANDS)
        return readings.worst_share(upright, upright.angles) <= (1 - _EXPLAINS) * self._share

    @functools.cached_property
    def _angles(self) -> Angles:
        return self._geometry.angles_of(self.frames.indices)

    @property
    def _geometry(self) -> Rotation:
        return cast(Rotation, self.frames.dataset.geometry)

    @property
    def _voxel(self) -> int:
        return int(self.frames.options.binning)

    @property
    def _shape(self) -> tuple[int, int]:
        rows = self.frames.window[0]
        return rows.stop - rows.start, self.frames.dataset.shape[2]

    def _number(self, view: int) -> int:
        return self.frames.numbers[self.frames.indices[view]]

    def _read(self, view: int) -> Floats:
        window = self.frames.window[0], slice(0, self._shape[1])
        planes = self.frames.dataset.frames.read([self.frames.indices[view]], window)
        if length := self.frames.dataset.contents.smoothing:  # the tests count on white noise
            bridge_gaps(planes)
            planes[0] = unsmoothed(planes[0], length)
        return planes
