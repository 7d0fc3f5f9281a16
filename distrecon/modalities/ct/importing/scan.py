"""A CT scan, and the two passes over its frames."""

import functools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from distrecon.feedback import Doubt, Notes, Progress, SilentNotes, silent
from distrecon.io.dataset import Dataset, StreamedDataset
from distrecon.io.frame_set import FrameRecord
from distrecon.io.scan import Imported, Scan
from distrecon.io.streaming import map_frames
from distrecon.losses.exposure import Exposure
from distrecon.modalities.common.consistency import motion, readings
from distrecon.modalities.common.consistency.miniature import bins_for, shrunk
from distrecon.modalities.common.consistency.rotation_check import SIDEWAYS
from distrecon.modalities.common.importing.notes import left_out_notes, report_zingers
from distrecon.modalities.common.importing.shadow import find_shadow
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.calibration.measure import calibrate
from distrecon.modalities.ct.calibration.records import Calibrating, Measurable
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.corrected import CorrectedFrames, Corrections
from distrecon.modalities.ct.importing.counts import (
    ValueKind,
    find_correction,
    probed_frames,
    unwrapped,
)
from distrecon.modalities.ct.importing.phase_retrieval import fringe_doubt
from distrecon.modalities.ct.importing.recording import Recording
from distrecon.modalities.ct.importing.rings import find_rings
from distrecon.modalities.ct.importing.rings.removal import RingRule
from distrecon.modalities.ct.importing.screening import Screened, screen
from distrecon.modalities.ct.importing.statistics import frame_noise, is_inverted, typical_counts
from distrecon.modalities.ct.importing.views import Views, rows_drawn_on, with_shifts
from distrecon.modalities.ct.options import CtOptions
from distrecon.numerics.arrays import Floats
from distrecon.numerics.smoothing import noise_gain

_INVERTED = Doubt(
    "pixel-values",
    "The sample is brighter than the beam, so its attenuation is negative. The frames may be "
    "inverted, or the flats may be darks. If the frames hold line integrals, say so with "
    'values = "attenuation", and make them positive.',
)


class _Examined(NamedTuple):
    """What the first pass has found, and the frames as it corrects them."""

    frames: CorrectedFrames
    geometry: CtGeometry
    left_out: Mapping[int, str]
    exposure: Exposure
    """That of the rows which the views have."""
    calibration: Mapping[str, Any]

    def noise(self, seen: Floats) -> float:
        """Return the noise that a view without stripes will have once it is corrected."""
        corrections, exposure = self.frames.corrections, self.exposure
        noise = frame_noise(corrections.unhardened(seen), exposure.beam, exposure.level)
        return noise * noise_gain(corrections.smoothing, seen.shape)


@dataclass(frozen=True)
class CtScan(Scan):
    """A scan that is stored as attenuations."""

    is_read_by_rows: ClassVar = True

    geometry: CtGeometry
    recording: Recording
    values: ValueKind
    rings: RingRule
    notes: Notes
    corrections: Corrections
    calibrating: Calibrating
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
        rings = self.rings if self.rings == "none" else "first-release"
        return replace(self, rings=rings, calibrating=self.calibrating._replace(is_auto=False))

    def narrowed(self, rows: slice, options: CtOptions) -> Self:
        geometry, rings = self.geometry.with_centre(options.centre), options.rings or self.rings
        is_auto = self.calibrating.is_auto and options.calibrate == "auto"
        calibrating = self.calibrating._replace(is_auto=is_auto, aligns=options.align)
        return replace(
            self, kept_rows=rows, geometry=geometry, rings=rings, calibrating=calibrating
        )

    def streamed_passes(self, slabs: Sequence[int]) -> float:
        least = self.recording.frames.least_rows
        whole = max(self._read_rows.stop - self._read_rows.start, least)
        return sum(min(max(rows + 2 * self._halo, least) / whole, 1) for rows in slabs)

    def streamed(self, source: str, notes: Notes, progress: Progress) -> Dataset:
        found = self._examine(progress)
        noise = statistics.median(map(found.noise, found.frames.probed(found.left_out)))
        imported = self._conclude(found, [noise] * self.shape[0])
        contents = imported.contents(source, notes)
        return StreamedDataset(found.frames, contents, found.exposure, self._read_rows.start)

    def preprocess(self, write: Callable[[int, Floats], None], progress: Progress) -> Imported:
        found = self._examine(progress)

        def correct(index: int, raw: Floats) -> float:
            noise = found.noise(seen := found.frames.without_stripes(index, raw))
            write(index, found.frames.corrected(index, seen)[self._inner_rows])
            return noise

        frames = found.frames.views.frames
        return self._conclude(found, map_frames(correct, frames, "Importing frames", progress))

    @property
    def _halo(self) -> int:
        """The rows on each side of a row that its corrections may draw on."""
        if self.calibrating.aligns:
            return self.shape[1]
        tilt_deg = self.calibrating.likely_tilt_deg(self.geometry)
        return self.corrections.halo + rows_drawn_on(self.recording.shifts, tilt_deg, self.shape[2])

    @property
    def _read_rows(self) -> slice:
        """The rows that are imported, with those that the corrections draw on."""
        halo = self._halo
        return slice(max(self.rows.start - halo, 0), min(self.rows.stop + halo, self.shape[1]))

    @property
    def _inner_rows(self) -> slice:
        """Where the imported rows lie among those that are read."""
        first = self._read_rows.start
        return slice(self.rows.start - first, self.rows.stop - first)

    def _examine(self, progress: Progress) -> _Examined:
        recording, notes = self.recording.of_rows(self._read_rows), self.notes
        recording = unwrapped(recording, notes) if self.values == "counts" else recording
        has_fringes = self.corrections.paganin is not None
        correction = find_correction(recording, self.values, has_fringes, notes, progress)
        views = Views(recording.frames, correction)
        angles = self._settled_angles(views)
        screened = screen(views, angles, notes, progress)
        views, sectors, left_out = screened.views, screened.sectors, screened.left_out
        if recording.shifts is not None:
            views = with_shifts(views, np.array(recording.shifts, float), angles, notes)
        shadow = find_shadow(sectors)
        usable = [index for index in range(len(angles)) if index not in left_out]
        geometry = self.geometry.model_copy(
            update={"shadow": shadow, "angles_deg": tuple(angles.tolist())}
        )
        whole = functools.partial(self._whole_views, views)
        middle_row = (self.shape[1] - 1) / 2 - self._read_rows.start
        scan = Measurable(
            geometry, usable, views, whole, self.corrections, self.shape[1:], middle_row
        )
        found = calibrate(scan, self.calibrating, notes, progress)
        geometry, centre, views = found.geometry, found.centre, found.applied_to(views, middle_row)
        has_mirror_images = not (geometry.crosses_slices or found.moves_frames)
        self._doubt_the_views(screened)
        stripes = find_rings(
            screened, angles, centre, has_mirror_images, self.rings, said := SilentNotes(), progress
        )
        notes.add(*said)
        notes.doubt(*said.doubts * (not has_fringes))  # a tube's fringes look like stripes
        frames = CorrectedFrames(
            views, stripes, self.corrections, self._read_rows.start, self.shape
        )
        notes.doubt(
            *filter(None, [fringe_doubt(frames.probed(left_out), self.corrections.paganin)])
        )
        self.corrections.check_range(max(float(sector.max()) for sector in sectors), notes)
        beam = None if correction.beam is None else correction.beam.mean
        mean = np.asarray(sum(sectors) / len(sectors))
        if beam is None:  # values that are counts themselves have their own mean as their level
            level = float(np.nanmean(mean + correction.dark))
        else:
            level = typical_counts(mean, beam)
        exposure = Exposure(beam, np.nan_to_num(correction.dark), level)
        return _Examined(frames, geometry, left_out, exposure, found.record)

    def _conclude(self, found: _Examined, noises: Sequence[float]) -> Imported:
        """Make each frame's record, given the noise in it, and add the notes on all frames."""
        views, beam, notes = found.frames.views, found.exposure.beam, self.notes
        background = 1.0 if beam is None else float(np.nan_to_num(beam).mean())
        records = [
            FrameRecord(
                name=name,
                left_out=found.left_out.get(index),
                background=background,
                noise=noises[index],
                bad_pixels=0 if index in views.blocked else views.faults[index].bad_pixels,
            )
            for index, name in enumerate(views.frames.names)
        ]
        notes.add(*left_out_notes(records, "flat"))
        zingers = [views.faults[i].zingers for i, each in enumerate(records) if not each.left_out]
        report_zingers(zingers, math.prod(views.frames.frame_shape), notes)
        if found.geometry.is_truncated(0, self.shape[2]):
            notes.add(
                "The attenuation is not zero at the detector's edge: the sample is wider than the "
                "view, or the flats do not match the frames. Values may be off by a smooth offset."
            )
        exposure = found.exposure.of_rows(self._inner_rows)
        return Imported(
            found.geometry, records, exposure, found.calibration, self.corrections.smoothing
        )

    def _settled_angles(self, views: Views) -> Angles:
        angles, frames = np.array(self.geometry.angles_deg), views.frames
        if self.geometry.crosses_slices or not readings.needs_settling(angles, frames.names):
            return angles
        scan = views.miniature(angles)
        return readings.settled_angles(scan, angles, frames.names, frames.where, self.notes)

    def _doubt_the_views(self, screened: Screened) -> None:
        if is_inverted(screened.sectors):
            self.notes.doubt(_INVERTED)
        is_cropped = self.rows != super().rows and not self.geometry.crosses_slices
        if is_cropped and not screened.is_total_steady:
            # The run's own test sees only the crop. The beam cancels in the change between views.
            frames, bins = self.recording.frames, bins_for(*self.shape[1:])
            some = np.stack([shrunk(frames.frame(i), bins) for i in probed_frames(len(frames))])
            some = some if self.values == "attenuation" else np.log(some.clip(1e-6))
            if motion.lies_sideways(some):
                self.notes.doubt(SIDEWAYS)

    def _whole_views(self, views: Views) -> Views:
        """Return the views with all their rows, although only some may be imported."""
        if self._read_rows == super().rows:
            return views
        recording, said = self.recording, SilentNotes()
        recording = unwrapped(recording, said) if self.values == "counts" else recording
        has_fringes = self.corrections.paganin is not None
        correction = find_correction(recording, self.values, has_fringes, said, silent)
        return Views(recording.frames, correction, views.air, shifts=views.shifts)
