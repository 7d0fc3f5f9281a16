"""What all ODT scans share: the pass that turns their fields into Rytov data."""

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
from distrecon.io.scan import Scan
from distrecon.io.streaming import map_frames
from distrecon.modalities.common.importing.frame_statistics import MOST_BAD, white_noise
from distrecon.modalities.common.importing.notes import left_out_notes, report_zingers
from distrecon.modalities.odt.checks import FAINT_PHASE
from distrecon.modalities.odt.geometry import OdtOptics
from distrecon.modalities.odt.importing.fields import ComplexField, Tilt, to_rytov
from distrecon.modalities.odt.importing.sources import FieldSource

_SPOILT = "largely invalid"
_DARK = 0.01  # of the usual amplitude


class _FrameResult(NamedTuple):
    record: FrameRecord
    was_divided: bool
    mean_phase: float
    zingers: int


@dataclass(frozen=True)
class OdtScan(Scan):
    """A scan that is stored as log(amplitude) + i·phase."""

    is_complex: ClassVar = True

    source: FieldSource
    notes: Notes

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.frames.shape

    def selected(self, frames: Sequence[int]) -> Self:
        chosen: dict[str, Any] = {"geometry": self.geometry.of_frames(frames)}
        return dataclasses.replace(self, source=self.source.selected(frames), **chosen)

    def _convert(
        self,
        optics: OdtOptics,
        tilts: Sequence[Tilt],
        write: Callable[[int, ComplexField], None],
        progress: Progress,
    ) -> list[FrameRecord]:
        """Pass each frame's Rytov data to `write`, and return what was found out about them."""
        frames, field_of = self.source.frames, self.source.reader(optics, tilts, self.notes)
        names = frames.names

        def convert(index: int, raw: NDArray[Any]) -> _FrameResult:
            field = field_of(index, raw)
            values, background, zingers = to_rytov(field, optics, tilts[index])
            write(index, values)
            bad_pixels = int(np.isnan(values).sum())
            noise = math.hypot(white_noise(values.real), white_noise(values.imag)) / math.sqrt(2)
            record = FrameRecord(
                name=names[index],
                left_out=_SPOILT if bad_pixels > MOST_BAD * values.size else None,
                background=abs(background),
                noise=field.noise or noise,
                bad_pixels=bad_pixels - zingers,
            )
            mean_phase = float(np.nansum(values.imag)) / values.size
            return _FrameResult(record, background != 1, mean_phase, zingers)

        results = _without_dark_frames(map_frames(convert, frames, "Importing frames", progress))
        if all(each.record.left_out for each in results):
            raise InputError(
                f"{frames.where}: no frame is usable; they are largely zero or NaN. "
                "Give fields that are 1 where there is no sample."
            )
        self.notes.add(*_import_notes(results))
        report_zingers([each.zingers for each in results], math.prod(self.shape[1:]), self.notes)
        return [each.record for each in results]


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
    if np.median([each.mean_phase for each in results]) < -FAINT_PHASE:
        yield (
            "The phase is mostly negative. If the sample is denser than the medium, the fields "
            "follow the other sign convention: conjugate them."
        )
