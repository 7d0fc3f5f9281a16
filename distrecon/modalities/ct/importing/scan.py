"""A CT scan, and the two passes over its frames."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distrecon.feedback import Doubt, Notes, Progress
from distrecon.io.frame_set import FrameRecord
from distrecon.io.scan import Imported, Scan
from distrecon.io.streaming import map_frames
from distrecon.losses.exposure import Exposure
from distrecon.modalities.common.consistency import motion, readings
from distrecon.modalities.common.consistency.centre import Estimate, Lines, find_centre
from distrecon.modalities.common.consistency.miniature import bins_for, shrunk
from distrecon.modalities.common.consistency.rotation_check import SIDEWAYS
from distrecon.modalities.common.importing.notes import left_out_notes, report_zingers
from distrecon.modalities.common.importing.shadow import find_shadow, in_bands
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.counts import (
    ValueKind,
    find_correction,
    probed_frames,
    unwrapped,
)
from distrecon.modalities.ct.importing.recording import Recording
from distrecon.modalities.ct.importing.rings import find_rings
from distrecon.modalities.ct.importing.rings.removal import RingRule
from distrecon.modalities.ct.importing.screening import Screened, screen
from distrecon.modalities.ct.importing.statistics import frame_noise, is_inverted, typical_counts
from distrecon.modalities.ct.importing.views import Views, with_shifts
from distrecon.modalities.ct.options import CtOptions
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_INVERTED = Doubt(
    "pixel-values",
    "The sample is brighter than the beam, so its attenuation is negative. The frames may be "
    "inverted, or the flats may be darks. If the frames hold line integrals, say so with "
    'values = "attenuation", and make them positive.',
)


@dataclass(frozen=True)
class CtScan(Scan):
    """A scan that is stored as attenuations."""

    is_read_by_rows: ClassVar = True

    geometry: CtGeometry
    recording: Recording
    values: ValueKind
    rings: RingRule
    notes: Notes
    kept_rows: slice | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.recording.frames.shape

    @property
    def rows(self) -> slice:
        return self.kept_rows or super().rows

    def selected(self, frames: Sequence[int]) -> Self:
        geometry = self.geometry.of_frames(frames)
        return replace(self, geometry=geometry, recording=self.recording.select(frames))

    def as_first_released(self) -> Self:
        return self if self.rings == "none" else replace(self, rings="first-release")

    def narrowed(self, rows: slice, options: CtOptions) -> Self:
        geometry, rings = self.geometry.with_centre(options.centre), options.rings or self.rings
        return replace(self, kept_rows=rows, geometry=geometry, rings=rings)

    def preprocess(self, write: Callable[[int, Floats], None], progress: Progress) -> Imported:
        recording, notes = self.recording.of_rows(self.rows), self.notes
        recording = unwrapped(recording, notes) if self.values == "counts" else recording
        frames = recording.frames
        views = Views(
            frames, correction := find_correction(recording, self.values, notes, progress)
        )
        angles = self._settled_angles(views)
        views, sectors, left_out, _ = screened = screen(views, angles, notes, progress)
        if recording.shifts is not None:
            views = with_shifts(views, np.array(recording.shifts, float), angles, notes)
        self._doubt_the_views(screened)
        shadow = find_shadow(sectors)
        usable = [index for index in range(len(frames)) if index not in left_out]
        calibration = {}
        if (centre := self.geometry.centre) is None:
            progress("Finding the centre", 0, None)
            found = self._centre(views, angles, usable, shadow)
            centre, calibration = (
                found.centre,
                {"centre": found.centre} if found.is_measured else {},
            )
        stripes = find_rings(screened, angles, centre, self.rings, notes, progress)
        beam = None if correction.beam is None else correction.beam.mean
        mean = np.asarray(sum(sectors) / len(sectors))
        del sectors, screened
        if beam is None:  # values that are counts themselves have their own mean as their level
            level = float(np.nanmean(mean + correction.dark))
        else:
            level = typical_counts(mean, beam)
        names, background = frames.names, 1.0 if beam is None else float(np.nan_to_num(beam).mean())

        def correct(index: int, raw: Floats) -> tuple[FrameRecord, int]:
            values, zingers = views.on_detector(index, raw)
            bad_pixels = 0 if index in views.blocked else int(np.isnan(values).sum()) - zingers
            stripes.remove(index, values, slice(None))
            noise = frame_noise(values, beam, level)
            write(index, views.aligned(index, values))
            record = FrameRecord(
                name=names[index],
                left_out=left_out.get(index),
                background=background,
                noise=noise,
                bad_pixels=bad_pixels,
            )
            return record, zingers

        records, zingers = zip(
            *map_frames(correct, frames, "Importing frames", progress), strict=True
        )
        found_here = {"centre": centre, "shadow": shadow, "angles_deg": tuple(angles.tolist())}
        geometry = self.geometry.model_copy(update=found_here)
        notes.add(*left_out_notes(records, "flat"))
        report_zingers([zingers[index] for index in usable], mean.size, notes)
        if geometry.is_truncated(0, self.shape[2]):
            notes.add(
                "The attenuation is not zero at the detector's edge: the sample is wider than the "
                "view, or the flats do not match the frames. Values may be off by a smooth offset."
            )
        exposure = Exposure(beam, np.nan_to_num(correction.dark), level)
        return Imported(geometry, records, exposure, calibration)

    def _settled_angles(self, views: Views) -> Angles:
        angles, frames = np.array(self.geometry.angles_deg), views.frames
        if not readings.needs_settling(angles, frames.names):
            return angles
        scan = views.miniature(angles)
        return readings.settled_angles(scan, angles, frames.names, frames.where, self.notes)

    def _doubt_the_views(self, screened: Screened) -> None:
        if is_inverted(screened.sectors):
            self.notes.doubt(_INVERTED)
        if self.rows != super().rows and not screened.is_total_steady:
            # The run's own test sees only the crop. The beam cancels in the change between views.
            frames, bins = self.recording.frames, bins_for(*self.shape[1:])
            some = np.stack([shrunk(frames.frame(i), bins) for i in probed_frames(len(frames))])
            some = some if self.values == "attenuation" else np.log(some.clip(1e-6))
            if motion.lies_sideways(some):
                self.notes.doubt(SIDEWAYS)

    def _centre(
        self, views: Views, angles: Angles, usable: list[int], shadow: tuple[int, int] | None
    ) -> Estimate:
        @functools.cache
        def read(view: int) -> Lines:
            bridge_gaps(values := views.read(usable[view]))
            return in_bands(values).astype(np.float64)

        found = find_centre(angles[usable], read, self.shape[2], shadow)
        found = found._replace(centre=round(found.centre, 2))
        if found.doubt:
            self.notes.add(
                f"The rotation axis is uncertain, because {found.doubt}. Column {found.centre:g} "
                "is used. If edges look doubled or have arcs, give --centre."
            )
        return found
