"""From a raw projection to its attenuation, −log((I − dark)/(flat − dark))."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress
from distrecon.io.streaming import mean_frame
from distrecon.modalities.common.importing.darks import mean_dark
from distrecon.modalities.common.importing.frame_statistics import measure_frame, saturation_level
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
_MOST_TRANSMISSION = 3.0


@dataclass(frozen=True)
class Correction:
    """What is needed to correct any projection of a scan."""

    beam: FlatField | None
    """The beam without a sample, or None if the frames hold attenuations already."""
    dark: Floats
    saturation: float = np.inf
    exposures: Floats | None = None
    """Each projection's exposure time over that of the flats, or None if all are alike."""

    def attenuation(self, index: int, raw: Floats) -> Floats:
        """Return a projection's attenuation, with NaN at bad pixels."""
        with np.errstate(all="ignore"):
            light = raw - self.dark
            if self.beam is not None:
                beam = self.beam.at(index)
                beam = beam if self.exposures is None else beam * self.exposures[index]
                light[(raw >= self.saturation) | (raw == _FULL_SCALE) | self._dead] = np.nan
                self._fill_starved(light, beam)
                light = np.log(beam / light)
        light[np.isinf(light)] = np.nan
        return light

    def _fill_starved(self, light: Floats, beam: Floats) -> None:
        """Give a fraction of a count to pixels that are dark because all around them is.

        To drop them would drop just the rays with the most attenuation. A lone one is a fault.
        """
        if self._usual < _FEW_COUNTS or not (rows := np.flatnonzero((light <= 0).any(1))).size:
            return
        some = light[rows]
        around = scipy.ndimage.uniform_filter1d(np.nan_to_num(some), _NEIGHBOURS, axis=1)
        starved = (some <= 0) & (around < np.maximum(_FEW_COUNTS, _FEW_SHARE * beam[rows]))
        starved &= (some > 0).any(1, keepdims=True)  # a row without any light is a fault too
        light[rows] = np.where(starved, np.float32(_STARVED_COUNTS), some)

    @functools.cached_property
    def _usual(self) -> float:
        assert self.beam is not None
        return float(np.quantile(np.nan_to_num(self.beam.mean), 0.75))

    @functools.cached_property
    def _dead(self) -> NDArray[np.bool_]:
        assert self.beam is not None
        least: Floats = np.minimum.reduce(self.beam.planes)
        return ~(least > max(_DEAD * self._usual, 0))


def probed_frames(count: int) -> list[int]:
    """Return the indices of a few frames, spread evenly through a scan of `count`."""
    return sorted(set(np.linspace(0, count - 1, _PROBED_FRAMES).round().astype(int).tolist()))


def find_correction(
    recording: Recording, values: ValueKind, notes: Notes, progress: Progress
) -> Correction:
    """Read the flats, the darks and a few projections, and return the scan's correction."""
    frames, flats, darks = recording.frames, recording.flats, recording.darks
    dark = np.zeros(frames.frame_shape, np.float32)
    probed = probed_frames(len(frames))
    some = [frames.frame(i) for i in probed]
    if values == "attenuation":
        ends = float(np.median([np.nan_to_num(raw[:, [0, -1]]) for raw in some]))
        if abs(ends - 1) < 0.05 and _brightest(some) < 1.05 * ends:
            notes.add('The frames are 1 at their edges and less within. Is values "transmission"?')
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
        times = recording.flat_times
        beam = measure_beam(flats, times, dark, saturation, _brightest(lit), notes, progress)
    return Correction(beam or estimate_beam(lit, frames.where, notes), dark, saturation, exposures)


def _brightest(frames: Sequence[Floats]) -> float:
    """Return the usual level of the frames' bright parts."""
    levels = [np.quantile(np.nan_to_num(frame, posinf=0), 0.9) for frame in frames]
    return float(np.median(levels)) if levels else 0.0
