"""An ODT scan, and the pass over its frames."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, counted
from distrecon.io.frame_set import FrameRecord
from distrecon.io.scan import Imported, Scan
from distrecon.io.stack import Stack
from distrecon.io.streaming import map_frames
from distrecon.modalities.common.consistency import readings
from distrecon.modalities.common.consistency.centre import find_centre
from distrecon.modalities.common.consistency.miniature import (
    Miniature,
    bins_for,
    choose_views,
    shrunk,
)
from distrecon.modalities.common.importing.frame_statistics import MOST_BAD, white_noise
from distrecon.modalities.common.importing.notes import left_out_notes, report_zingers
from distrecon.modalities.common.importing.shadow import find_shadow, in_bands
from distrecon.modalities.common.rotation import RotationOptions
from distrecon.modalities.odt.checks import PRECISION
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.importing.fields import RytovData, to_rytov
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_SPOILT = "largely invalid"
_LARGEST_PHASE = 200.0  # rad; no diffraction tomography holds for more
_FAINT_PHASE = 0.02  # rad, on average
_DARK = 0.01  # of the usual amplitude
_SAME_CENTRE = 0.3  # pixels; diffraction makes opposite views differ by as much
_OFF_CENTRE = "The rotation axis was found at column {:g}, and not in the middle, at {:g}."


class _FrameResult(NamedTuple):
    record: FrameRecord
    was_divided: bool
    mean_phase: float
    zingers: int
    lines: Floats | None
    """The phase in a few bands of rows, if the frame is one of those that show the axis."""


@dataclass(frozen=True)
class OdtScan(Scan):
    """A scan that is stored as log(amplitude) + i·phase, at the axis."""

    is_complex: ClassVar = True
    is_read_by_rows: ClassVar = True

    geometry: OdtGeometry
    frames: Stack
    """The complex fields, or their phases in radians if the stack is real."""
    amplitudes: Stack | None
    notes: Notes

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.frames.shape

    def selected(self, frames: Sequence[int]) -> Self:
        return dataclasses.replace(
            self,
            geometry=self.geometry.of_frames(frames),
            frames=self.frames.select(frames),
            amplitudes=self.amplitudes and self.amplitudes.select(frames),
        )

    def narrowed(self, rows: slice, options: RotationOptions) -> Self:
        # Refocusing takes the whole frame.
        return dataclasses.replace(self, geometry=self.geometry.with_centre(options.centre))

    def preprocess(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        names, pixels = self.frames.names, math.prod(self.shape[1:])
        sampled = set(choose_views(np.array(self.geometry.angles_deg), pixels).tolist())

        def convert(index: int, raw: NDArray[Any]) -> _FrameResult:
            values, background, zingers = self._rytov(index, raw)
            write(index, values)
            bad_pixels = int(np.isnan(values).sum())
            record = FrameRecord(
                name=names[index],
                left_out=_SPOILT if bad_pixels > MOST_BAD * values.size else None,
                background=abs(background),
                noise=math.hypot(white_noise(values.real), white_noise(values.imag)) / math.sqrt(2),
                bad_pixels=bad_pixels - zingers,
            )
            mean_phase = float(np.nansum(values.imag)) / values.size
            lines = in_bands(values.imag) if index in sampled else None
            return _FrameResult(record, background != 1, mean_phase, zingers, lines)

        results = _without_dark_frames(
            map_frames(convert, self.frames, "Importing frames", progress)
        )
        if all(each.record.left_out for each in results):
            raise InputError(
                f"{self.frames.where}: no frame is usable; they are largely zero or NaN. "
                "Give fields that are 1 where there is no sample."
            )
        self.notes.add(*_import_notes(results))
        report_zingers([each.zingers for each in results], pixels, self.notes)
        geometry, calibration = self._measured(results)
        return Imported(geometry, [each.record for each in results], calibration=calibration)

    def _measured(self, results: Sequence[_FrameResult]) -> tuple[OdtGeometry, dict[str, float]]:
        """Return the geometry with its order and its centre settled, and what was measured."""
        angles, names, columns = (
            np.array(self.geometry.angles_deg),
            self.frames.names,
            self.shape[2],
        )
        views = [i for i, r in enumerate(results) if r.lines is not None and not r.record.left_out]
        middle, centre, calibration = (columns - 1) / 2, self.geometry.centre, {}
        if views:
            bridge_gaps(lines := np.array([results[view].lines for view in views]))
            if readings.needs_settling(angles, names):
                bins = bins_for(*lines.shape[1:])
                scan = Miniature(
                    shrunk(lines, bins), angles[views], np.array(views), bins, PRECISION
                )
                angles = readings.settled_angles(scan, angles, names, self.frames.where, self.notes)
            if centre is None:
                read = lines.astype(np.float64).__getitem__
                found = find_centre(angles[views], read, columns, find_shadow(list(lines)))
                if found.is_measured:
                    is_off = abs(found.centre - middle) > _SAME_CENTRE
                    calibration["centre"] = centre = round(found.centre, 2) if is_off else middle
                    self.notes.add(*[_OFF_CENTRE.format(centre, middle)] * is_off)
        found_here = {
            "centre": middle if centre is None else centre,
            "angles_deg": (*angles.tolist(),),
        }
        return self.geometry.model_copy(update=found_here), calibration

    def _rytov(self, index: int, raw: NDArray[Any]) -> RytovData:
        if self.frames.is_complex:
            return to_rytov(raw, self.geometry)
        known = raw[np.isfinite(raw)]
        if (span := float(np.ptp(known)) if len(known) else 0.0) > _LARGEST_PHASE:
            raise InputError(
                f"{self.frames.where}: the phase of {self.frames.names[index]} spans {span:.4g}, "
                "which is implausible. Give it in radians, not in degrees, counts or nanometres."
            )
        amplitude = 1 if self.amplitudes is None else self.amplitudes.frame(index)
        with np.errstate(invalid="ignore"):
            field = np.maximum(amplitude, 0) * np.exp(1j * raw)
        is_unwrapped = span > 1.001 * math.tau
        return to_rytov(field, self.geometry, raw.astype(np.float64) if is_unwrapped else None)


def _without_dark_frames(results: Sequence[_FrameResult]) -> list[_FrameResult]:
    """Leave out the frames that had almost no light, beside the others."""
    least = _DARK * np.quantile([each.record.background for each in results], 0.75)
    return [
        each._replace(record=each.record.model_copy(update={"left_out": "dark"}))
        if each.record.background < least
        else each
        for each in results
    ]


def _import_notes(results: Sequence[_FrameResult]) -> Iterator[str]:
    yield from left_out_notes([each.record for each in results], "background")
    if divided := sum(each.was_divided for each in results):
        yield (
            f"In {counted(divided, 'frame')} the field beside the sample was far from 1, so it was "
            "divided by that. A measured background would do better."
        )
    if np.median([each.mean_phase for each in results]) < -_FAINT_PHASE:
        yield (
            "The phase is mostly negative. If the sample is denser than the medium, the fields "
            "follow the other sign convention: conjugate them."
        )
