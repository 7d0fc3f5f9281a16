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
from distrecon.modalities.common.importing.frame_statistics import MOST_BAD, white_noise
from distrecon.modalities.common.importing.notes import left_out_notes
from distrecon.modalities.common.rotation import RotationOptions
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.importing.fields import RytovData, to_rytov

_SPOILT = "largely invalid"
_LARGEST_PHASE = 200.0  # rad; no diffraction tomography holds for more
_FAINT_PHASE = 0.02  # rad, on average


class _FrameResult(NamedTuple):
    record: FrameRecord
    was_divided: bool
    mean_phase: float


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

    def narrowed(self, rows: slice, options: RotationOptions) -> Self:
        # Refocusing takes the whole frame.
        return dataclasses.replace(self, geometry=self.geometry.with_centre(options.centre))

    def preprocess(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        names = self.frames.names

        def convert(index: int, raw: NDArray[Any]) -> _FrameResult:
            values, background = self._rytov(index, raw)
            write(index, values)
            bad_pixels = int(np.isnan(values).sum())
            record = FrameRecord(
                name=names[index],
                left_out=_SPOILT if bad_pixels > MOST_BAD * values.size else None,
                background=abs(background),
                noise=math.hypot(white_noise(values.real), white_noise(values.imag)) / math.sqrt(2),
                bad_pixels=bad_pixels,
            )
            mean_phase = float(np.nansum(values.imag)) / values.size
            return _FrameResult(record, background != 1, mean_phase)

        results = map_frames(convert, self.frames, "Importing frames", progress)
        if all(each.record.left_out for each in results):
            raise InputError(
                f"{self.frames.where}: no frame is usable; they are largely zero or NaN. "
                "Give fields that are 1 where there is no sample."
            )
        self.notes.add(*_import_notes(results))
        return Imported(self.geometry, [each.record for each in results])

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
