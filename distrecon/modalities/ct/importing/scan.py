"""A CT scan, and the two passes over its frames."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from distrecon.feedback import Notes, Progress, counted
from distrecon.io.frame_set import FrameRecord
from distrecon.io.scan import Imported, Scan
from distrecon.io.stack import Stack
from distrecon.io.streaming import map_frames
from distrecon.losses.exposure import Exposure
from distrecon.modalities.common.importing.notes import left_out_notes
from distrecon.modalities.common.rotation import RotationOptions
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.centre import Lines, find_centre
from distrecon.modalities.ct.importing.counts import Correction, ValueKind, find_correction
from distrecon.modalities.ct.importing.recording import Recording
from distrecon.modalities.ct.importing.ring_removal import find_stripes
from distrecon.modalities.ct.importing.screening import first_pass
from distrecon.modalities.ct.importing.statistics import (
    find_shadow,
    frame_noise,
    in_bands,
    typical_counts,
)
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_LEAST_VIEWS_FOR_RINGS = 24
_FAINTEST_RING = 0.005  # that is worth a note


@dataclass(frozen=True)
class CtScan(Scan):
    """A scan that is stored as attenuations."""

    is_read_by_rows: ClassVar = True

    geometry: CtGeometry
    recording: Recording
    values: ValueKind
    remove_rings: bool
    notes: Notes
    kept_rows: slice | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.recording.frames.shape

    @property
    def rows(self) -> slice:
        return self.kept_rows or super().rows

    def narrowed(self, rows: slice, options: RotationOptions) -> Self:
        geometry = self.geometry.with_centre(options.centre)
        return dataclasses.replace(self, kept_rows=rows, geometry=geometry)

    def preprocess(self, write: Callable[[int, Floats], None], progress: Progress) -> Imported:
        recording = self.recording.of_rows(self.rows)
        frames, angles = recording.frames, self.geometry.angles_deg
        correction = find_correction(recording, self.values, self.notes, progress)
        sectors, left_out = first_pass(frames, angles, correction, self.notes, progress)
        shadow = find_shadow(sectors)
        usable = [index for index in range(len(frames)) if index not in left_out]
        if (centre := self.geometry.centre) is None:
            progress("Finding the centre", 0, None)
            centre = self._centre(frames, correction, usable, shadow)
        stripes = np.zeros(frames.frame_shape, np.float32)
        if self.remove_rings and len(usable) >= _LEAST_VIEWS_FOR_RINGS:
            progress("Finding rings", 0, None)
            stripes = find_stripes(sectors, centre)
        beam = None if correction.beam is None else correction.beam.mean
        mean = np.asarray(sum(sectors) / len(sectors))
        del sectors
        if beam is None:  # values that are counts themselves have their own mean as their level
            level = float(np.nanmean(mean + correction.dark))
        else:
            level = typical_counts(mean, beam)
        names, background = frames.names, 1.0 if beam is None else float(np.nan_to_num(beam).mean())

        def correct(index: int, raw: Floats) -> FrameRecord:
            values = correction.attenuation(index, raw)
            bad_pixels = int(np.isnan(values).sum())
            values -= stripes
            write(index, values)
            return FrameRecord(
                name=names[index],
                left_out=left_out.get(index),
                background=background,
                noise=frame_noise(values, beam, level),
                bad_pixels=bad_pixels,
            )

        records = map_frames(correct, frames, "Importing frames", progress)
        geometry = self.geometry.model_copy(update={"centre": centre, "shadow": shadow})
        self.notes.add(
            *left_out_notes(records, "flat"), *self._warnings(geometry, stripes, records)
        )
        return Imported(geometry, records, Exposure(beam, np.nan_to_num(correction.dark), level))

    def _centre(
        self,
        frames: Stack,
        correction: Correction,
        usable: list[int],
        shadow: tuple[int, int] | None,
    ) -> float:
        @functools.cache
        def read(view: int) -> Lines:
            index = usable[view]
            bridge_gaps(values := correction.attenuation(index, frames.frame(index)))
            return in_bands(values).astype(np.float64)

        found = find_centre(self.geometry.angles_of(usable), read, self.shape[2], shadow)
        centre = round(found.centre, 2)
        if found.doubt:
            self.notes.add(
                f"The rotation axis is uncertain, because {found.doubt}. Column {centre:g} is "
                "used. If edges look doubled or have arcs, give --centre."
            )
        return centre

    def _warnings(
        self, geometry: CtGeometry, stripes: Floats, records: Sequence[FrameRecord]
    ) -> Iterator[str]:
        noise = float(np.median([record.noise for record in records]))
        if broken := int(np.isnan(stripes).sum()):
            yield f"Gave no weight to {counted(broken, 'detector pixel')} that would leave a ring."
        if mended := int((abs(stripes) > max(noise, _FAINTEST_RING)).sum()):
            yield f"Removed the rings of {counted(mended, 'detector pixel')}, and fainter ones."
        if geometry.is_truncated(0, self.shape[2]):
            yield (
                "The attenuation is not zero at the detector's edge: the sample is wider than the "
                "view, or the flats do not match the frames. Values may be off by a smooth offset."
            )
