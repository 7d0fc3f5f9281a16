"""From a raw projection to its attenuation, −log((I − dark)/(flat − dark))."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, Progress
from distrecon.io.streaming import mean_frame
from distrecon.modalities.common.importing.darks import mean_dark
from distrecon.modalities.common.importing.frame_statistics import measure_frame, saturation_level
from distrecon.modalities.common.importing.wrapping import unwrapping
from distrecon.modalities.common.importing.zingers import find_zingers, least_height
from distrecon.modalities.ct.importing.flats import FlatField, estimate_beam, measure_beam
from distrecon.modalities.ct.importing.recording import Recording
from distrecon.numerics.arrays import Floats

ValueKind = Literal["counts", "transmission", "attenuation"]

_PROBED_FRAMES = 7
_DEAD = 0.01  # of the beam's usual level
_FULL_SCALE = 2**16 - 1
_STARVED_COUNTS = 0.25  # what a pixel is given that saw no photon
_FEW_COUNTS, _FEW_SHARE = 10.0, 0.005  # around it: so many, or this share of the beam
_NEIGHBOURS = 5
_BRIGHT_END = 10.0  # times those few counts
_MOST_TRANSMISSION = 3.0
_MOST_FLASH, _FAR_OUT = 10.0, 100.0  # times the usual largest transmission, and attenuation
_LEAST_FLASH = 0.25  # in `brightness`
_HOT_FRAMES = 3  # of those that are probed
_ONE_ROW = 3.0  # times as much, with no other row to tell a crack by
_ABOVE_FRINGES = 2.0  # times their usual peak
_ZINGER_RADIUS = 2  # pixels
_LEAST_ZINGER, _PORE_PIXELS = 0.05, 6.0  # of the deepest shadow; the same, times the width


@dataclass(frozen=True)
class Correction:
    """What is needed to correct any projection of a scan."""

    beam: FlatField | None
    """The beam without a sample, or None if the frames hold attenuations already."""
    dark: Floats
    saturation: float = np.inf
    exposures: Floats | None = None
    """Each projection's dose over that of the flats, or None if all are alike."""
    limit: float = np.inf
    """The largest size of an attenuation or a transmission that is not a fault."""
    zinger_height: float = np.inf
    most_transmission: float = np.inf
    is_hot: NDArray[np.bool_] | bool = False
    """The pixels that stand out in many frames. They get no weight in any."""
    is_opaque: bool = False
    """Whether a part of the sample lets no light through in most views."""

    def attenuation(self, index: int, raw: Floats, rows: slice = slice(None)) -> Floats:
        """Return the attenuation in these rows, with NaN at bad pixels. Zingers are still in it."""
        with np.errstate(all="ignore"):
            light: Floats = raw - self.dark[rows]
            if self.beam is None:
                light[~(abs(light) < self.limit)] = np.nan
                return light
            beam = self.beam.at(index, rows)
            beam = beam if self.exposures is None else beam * self.exposures[index]
            is_bad = self._dead[rows] | (light > self.limit * beam)
            if not raw.max() < min(self.saturation, _FULL_SCALE):
                is_bad |= (raw >= self.saturation) | (raw == _FULL_SCALE)
            light[is_bad] = np.nan
            if not np.fmin.reduce(light, None) > 0:
                self._fill_starved(light, beam)
            light = np.log(np.divide(beam, light, out=light), out=light)
        light[np.isinf(light)] = np.nan
        return light

    def mask_zingers(self, attenuation: Floats) -> int:
        """Set a projection's zingers to NaN, and return their number."""
        is_flash = np.zeros(attenuation.shape, bool) | self.is_hot
        if self.beam is not None:  # a spot of any size may outshine the open beam
            is_flash |= attenuation < -math.log(self.most_transmission)
        attenuation[is_flash], total = np.nan, int(np.count_nonzero(is_flash))
        for _ in range(2):  # a zinger may hide behind two brighter ones
            plane, height = self.brightness(attenuation), self.zinger_height
            rows, columns = find_zingers(plane, height, _ZINGER_RADIUS)
            if not len(rows):
                break
            # At the end of a single row, a last pixel of air beside the sample stands out too.
            is_inner = (columns >= _ZINGER_RADIUS) & (columns < plane.shape[1] - _ZINGER_RADIUS)
            is_sure = is_inner | (len(plane) > 1) | (plane[rows, columns] > height)
            attenuation[rows[is_sure], columns[is_sure]] = np.nan
            total += (count := int(is_sure.sum()))
            if count < 2:
                break
        return total

    def brightness(self, attenuation: Floats) -> Floats:
        """Return a measure of the light that is 0 in air, and has about the same noise all over."""
        if self.beam is None:
            return -attenuation
        return np.asarray((np.exp(attenuation * np.float32(-0.5)) - 1) * self._root_beam)

    def _fill_starved(self, light: Floats, beam: Floats) -> None:
        """Give a fraction of a count to pixels that are dark because all around them is.

        To drop them would drop just the rays with the most attenuation. A lone one is a fault, and
        so is a run of them between bright pixels.
        """
        if self._usual < _FEW_COUNTS or not (rows := np.flatnonzero((light <= 0).any(1))).size:
            return
        some, few = light[rows], np.maximum(_FEW_COUNTS, _FEW_SHARE * beam[rows])
        around = scipy.ndimage.uniform_filter1d(np.nan_to_num(some), _NEIGHBOURS, axis=1)
        starved = (some <= 0) & (around < few)
        starved &= (some > 0).any(1, keepdims=True)  # a row without any light is a fault too
        if not self.is_opaque:
            starved &= _dimmer_end(some) < _BRIGHT_END * few
        light[rows] = np.where(starved, np.float32(_STARVED_COUNTS), some)

    @functools.cached_property
    def _root_beam(self) -> Floats:
        assert self.beam is not None
        return np.asarray(np.sqrt(self.beam.mean.clip(0) / np.float32(self._usual or 1)))

    @functools.cached_property
    def _usual(self) -> float:
        assert self.beam is not None
        return float(np.quantile(np.nan_to_num(self.beam.mean), 0.75))

    @functools.cached_property
    def _dead(self) -> NDArray[np.bool_]:
        assert self.beam is not None
        least: Floats = np.minimum.reduce(self.beam.planes)
        return ~(least > max(_DEAD * self._usual, 0))


def _dimmer_end(light: Floats) -> Floats:
    """Return, for each pixel, the dimmer of the nearest lit pixels on its left and its right."""

    def last_lit(rows: Floats) -> Floats:
        places = np.maximum.accumulate(np.where(rows > 0, np.arange(rows.shape[1]), 0), axis=1)
        found = np.take_along_axis(rows, places, 1)
        return np.where(found > 0, found, np.inf)

    return np.asarray(np.minimum(last_lit(light), last_lit(light[:, ::-1])[:, ::-1]))


def probed_frames(count: int) -> list[int]:
    """Return the indices of a few frames, spread evenly through a scan of `count`."""
    return sorted(set(np.linspace(0, count - 1, _PROBED_FRAMES).round().astype(int).tolist()))


def unwrapped(recording: Recording, notes: Notes) -> Recording:
    """Return the recording, with the counts restored that their integer type has wrapped."""
    frames, flats, darks = recording.frames, recording.flats, recording.darks
    if (restore := unwrapping([frames, *filter(None, [flats])], darks, notes)) is None:
        return recording
    flats, darks = (stack and restore(stack) for stack in (flats, darks))
    return dataclasses.replace(recording, frames=restore(frames), flats=flats, darks=darks)


def find_correction(
    recording: Recording, values: ValueKind, has_fringes: bool, notes: Notes, progress: Progress
) -> Correction:
    """Read the flats, the darks and a few projections, and return the scan's correction."""
    some = {index: recording.frames.frame(index) for index in probed_frames(len(recording.frames))}
    plain = _without_limits(recording, values, some, notes, progress)
    has_zeros = np.median([_has_run_of_zeros(plain, raw) for raw in some.values()]) > 0.5
    plain = dataclasses.replace(plain, is_opaque=bool(has_zeros))
    planes = [plain.brightness(plain.attenuation(*each)) for each in some.items()]
    depth = float(np.median([np.quantile(abs(np.nan_to_num(plane)), 0.98) for plane in planes]))
    # A pore or a crack can brighten a pixel by only so much of the whole sample's shadow.
    rows, columns = planes[0].shape
    by_pore = max(_LEAST_ZINGER, _PORE_PIXELS / columns) * (_ONE_ROW if rows == 1 else 1) * depth
    if plain.beam is None:
        limit = _FAR_OUT * _typical_peak([abs(plane) for plane in planes]) or np.inf
    else:
        limit = _MOST_FLASH * max(1 + _typical_peak(planes), 1) ** 2
    height = max(least_height(planes), by_pore) or np.inf
    if has_fringes:  # which are narrow, and brighter than the beam
        height = max(height, _ABOVE_FRINGES * _typical_peak([abs(plane) for plane in planes]))
    usual = float(np.median([np.quantile(np.nan_to_num(plane), 0.99) for plane in planes]))
    most = (1 + max(_LEAST_FLASH, 2.5 * usual + height)) ** 2
    found = dataclasses.replace(plain, limit=limit, zinger_height=height, most_transmission=most)
    return dataclasses.replace(found, is_hot=_hot_pixels(found, some))


def _hot_pixels(correction: Correction, probed: Mapping[int, Floats]) -> NDArray[np.bool_]:
    counts = np.zeros(correction.dark.shape, np.uint8)
    for index, raw in probed.items():
        was_known = ~np.isnan(values := correction.attenuation(index, raw))
        correction.mask_zingers(values)
        counts += was_known & np.isnan(values)
    return counts >= _HOT_FRAMES


def _typical_peak(planes: Sequence[Floats]) -> float:
    """Return the largest value that two neighbouring pixels reach in most of the planes."""
    pairs = (np.fmin(plane[:, 1:], plane[:, :-1]) for plane in planes)
    return float(np.median([np.nan_to_num(pair).max(initial=0) for pair in pairs]))


def _has_run_of_zeros(correction: Correction, raw: Floats) -> bool:
    """Return whether some pixels have just the dark level, and not far less."""
    light = raw - correction.dark
    is_dark = (light <= 0) & (light >= -_FEW_COUNTS - 0.5 * abs(correction.dark))
    return bool((is_dark[:, 1:] & is_dark[:, :-1]).any())


def _without_limits(
    recording: Recording,
    values: ValueKind,
    probed: Mapping[int, Floats],
    notes: Notes,
    progress: Progress,
) -> Correction:
    frames, flats, darks = recording.frames, recording.flats, recording.darks
    dark, some = np.zeros(frames.frame_shape, np.float32), list(probed.values())
    if values == "attenuation":
        ends = float(np.median([np.nan_to_num(raw[:, [0, -1]]) for raw in some]))
        if abs(ends - 1) < 0.05 and _brightest(some) < 1.05 * ends:
            finding = "The frames are 1 at their edges and less within, as transmissions are."
            notes.doubt(Doubt("pixel-values", f'{finding} Give values = "transmission".'))
        return Correction(None, dark if darks is None else mean_frame(darks, range(len(darks))))
    if values == "transmission":
        if (level := _brightest(some)) > _MOST_TRANSMISSION:
            raise InputError(
                f"{frames.where}: values is transmission, but the frames reach {level:.4g}. Divide "
                'them so that air is 1, or give values = "counts".'
            )
        return Correction(FlatField([0], [dark + 1]), dark)
    some_flats = [flats.frame(i) for i in probed_frames(len(flats))] if flats else []
    # Frames without noise heap up at the air's value, which is not the camera's limit.
    saturation = saturation_level([measure_frame(raw) for raw in (*some, *some_flats)], heaps=False)
    if darks is not None:
        dark = mean_dark(darks, max(_brightest(some), _brightest(some_flats)), notes, progress)
    lit, beam, exposures = [raw - dark for raw in some], None, None
    if recording.exposures is not None:
        exposures = np.asarray(recording.exposures, np.float32)
        lit = [light / exposures[i] for light, i in zip(lit, probed, strict=True)]
    if flats is not None:
        when = recording.flat_times, len(frames)
        beam = measure_beam(flats, *when, dark, saturation, _brightest(lit), notes, progress)
    return Correction(beam or estimate_beam(lit, frames.where, notes), dark, saturation, exposures)


def _brightest(frames: Sequence[Floats]) -> float:
    """Return the usual level of the frames' bright parts."""
    levels = [np.quantile(np.nan_to_num(frame, posinf=0), 0.9) for frame in frames]
    return float(np.median(levels)) if levels else 0.0
