"""A CT scan, and the two passes over its frames."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distrecon.cpu.arrays import Floats
from distrecon.data.ct.centre import Lines, find_centre
from distrecon.data.ct.counts import Correction, Values, calibrate, probes
from distrecon.data.ct.recording import Recording
from distrecon.data.ct.rings import find_stripes
from distrecon.data.ct.statistics import (
    find_shadow,
    frame_noise,
    in_bands,
    typical_counts,
)
from distrecon.data.dataset import FrameRecord, Imported
from distrecon.data.remarks import losses
from distrecon.data.stack import Stack
from distrecon.data.streaming import fold_frames, map_frames
from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, counted, listing
from distrecon.losses.exposure import Exposure
from distrecon.physics.ct.filters import bridge_gaps
from distrecon.physics.ct.geometry import CtGeometry

_SECTORS = 8
_LEAST_VIEWS_FOR_RINGS = 24
_MOST_BAD = 1 / 3  # of a frame's pixels, beyond those that are bad in most frames
_LEAST_LIGHT = 0.2  # of what the usual frame lets through
_SPOILT, _DARK = "spoilt", "dark"


class _Sector(NamedTuple):
    """What the first pass finds in a range of angles."""

    mean: Floats | None
    left_out: dict[int, str]


@dataclass(frozen=True)
class CtScan:
    """A `Scan` that is stored as attenuations."""

    geometry: CtGeometry
    recording: Recording
    values: Values
    remove_rings: bool
    rows: slice
    notes: Notes

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.recording.frames), *self.recording.frames.frame_shape)

    def narrowed(self, rows: slice, centre: float | None) -> "CtScan":
        return dataclasses.replace(self, rows=rows, geometry=self.geometry.with_centre(centre))

    def preprocess(self, write: Callable[[int, Floats], None], progress: Progress) -> Imported:
        recording = self.recording.of_rows(self.rows)
        frames, correction = (
            recording.frames,
            calibrate(recording, self.values, self.notes, progress),
        )
        sectors, left_out = self._survey(frames, correction, progress)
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
        # Values that are counts themselves have no beam, and their own mean is their level.
        level = (
            float(np.nanmean(mean + correction.dark))
            if beam is None
            else typical_counts(mean, beam)
        )
        names, background = frames.names, 1.0 if beam is None else float(np.nan_to_num(beam).mean())

        def correct(index: int, raw: Floats) -> FrameRecord:
            values = correction.attenuation(index, raw)
            values -= stripes
            write(index, values)
            return FrameRecord(
                name=names[index],
                left_out=left_out.get(index),
                background=background,
                noise=frame_noise(values, beam, level),
                bad_pixels=int(np.isnan(values).sum()),
            )

        records = map_frames(correct, frames, "Importing frames", progress)
        geometry = self.geometry.model_copy(update={"centre": centre, "shadow": shadow})
        for remark in (*losses(records, "flat"), *self._remarks(geometry, stripes, mean)):
            self.notes.add(remark)
        return Imported(geometry, records, Exposure(beam, np.nan_to_num(correction.dark), level))

    def _survey(
        self, frames: Stack, correction: Correction, progress: Progress
    ) -> tuple[list[Floats], dict[int, str]]:
        """Return the mean attenuation in each sector of angles, and why frames are left out."""
        probed = (correction.attenuation(i, frames.read(i, i + 1)[0]) for i in probes(len(frames)))
        usual_bad, usual_light = np.median([_quality(values) for values in probed], axis=0)

        def average(numbered: Iterator[tuple[int, Floats]]) -> _Sector:
            total, count, left_out = np.zeros(frames.frame_shape, np.float32), 0, {}
            for index, raw in numbered:
                bad, light = _quality(values := correction.attenuation(index, raw))
                if bad > min(usual_bad + _MOST_BAD, 0.99):
                    left_out[index] = _SPOILT
                elif correction.beam is not None and light < _LEAST_LIGHT * usual_light:
                    left_out[index] = _DARK
                else:
                    bridge_gaps(values)
                    total += values
                    count += 1
            return _Sector(total / np.float32(count) if count else None, left_out)

        order = np.argsort(self.geometry.angles_deg, kind="stable")
        groups = [
            sorted(each.tolist()) for each in np.array_split(order, min(_SECTORS, len(order)))
        ]
        sectors = fold_frames(average, frames, groups, "Checking frames", progress)
        left_out = {index: why for sector in sectors for index, why in sector.left_out.items()}
        if len(left_out) == len(frames):
            causes = listing(
                f"{why} ({count})" for why, count in Counter(left_out.values()).items()
            )
            raise InputError(
                f"{frames.where}: no frame is usable; they are {causes}. Their pixels are zero, "
                "saturated or NaN. Check them, the flats and the darks, and the key values."
            )
        return [sector.mean for sector in sectors if sector.mean is not None], left_out

    def _centre(
        self,
        frames: Stack,
        correction: Correction,
        usable: Sequence[int],
        shadow: tuple[int, int] | None,
    ) -> float:
        @functools.cache
        def read(view: int) -> Lines:
            index = usable[view]
            bridge_gaps(values := correction.attenuation(index, frames.read(index, index + 1)[0]))
            return in_bands(values).astype(np.float64)

        found = find_centre(self.geometry.angles_of(usable), read, self.shape[2], shadow)
        centre = round(found.centre, 2)
        self.notes.add(
            f"Found the rotation axis at column {centre:g}."
            if found.doubt is None
            else f"The rotation axis is uncertain, because {found.doubt}. Column {centre:g} is "
            "used. If edges look doubled or have arcs, give --centre."
        )
        return centre

    def _remarks(self, geometry: CtGeometry, stripes: Floats, mean: Floats) -> Iterator[str]:
        if broken := int(np.isnan(stripes).sum()):
            yield f"Gave no weight to {counted(broken, 'detector pixel')} that would leave a ring."
        if mended := int((abs(stripes) > 0.01 * abs(mean).max()).sum()):
            yield f"Removed the rings of {counted(mended, 'detector pixel')}, and fainter ones."
        if geometry.is_truncated(0, self.shape[2]):
            yield (
                "The attenuation is not zero at the detector's edge: the sample is wider than the "
                "view, or the flats do not match the frames. Values may be off by a smooth offset."
            )


def _quality(attenuation: Floats) -> tuple[float, float]:
    """Return the share of bad pixels, and the mean transmission of the others, from a sample."""
    sample = attenuation.reshape(-1)[:: attenuation.size // 2**14 | 1]
    known = sample[~np.isnan(sample)]
    return 1 - len(known) / len(sample), float(np.exp(-known.clip(-1, 30)).mean()) if len(
        known
    ) else 0.0
