"""The beam without a sample: from the flats, or else from the air beside the sample."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, counted, listing
from distrecon.io.stack import Stack
from distrecon.io.streaming import map_frames
from distrecon.modalities.common.importing.zingers import mean_without_zingers
from distrecon.numerics.arrays import Floats

_MOST_SETS = 8
_PATCHES = 6  # along each side of a flat's thumbnail
_SAMPLED_SIDE = 256  # pixels
_LEAST_LEVEL = 0.3  # of the projections' brightest light
_OUTLIER_DEVIATIONS, _OUTLIER_SHARE = 10, 0.05
_FAR_OFF = 0.4  # from the flats of other times
_STEP_DEVIATIONS, _LEAST_STEP = 4, 0.01  # between the flats before and after the scan
_AIR = 0.04  # of the width, at each edge
_SAME_AIR = 0.9  # the ratio of the two edges, if both are air


@dataclass(frozen=True)
class FlatField:
    """The flat less the dark, at some moments of the scan. NaN marks a pixel that is unknown."""

    times: Sequence[float]
    """For each of `planes`, the number of projections that were taken before it."""
    planes: Sequence[Floats]

    def at(self, frame: int, rows: slice = slice(None)) -> Floats:
        """Return the beam in these rows during this projection, by linear interpolation."""
        if len(self.planes) == 1:
            return self.planes[0][rows]
        place = float(np.interp(frame + 0.5, self.times, range(len(self.times))))
        first, share = int(place), place % 1
        before = self.planes[first][rows]
        if not share:
            return before
        return before + np.float32(share) * (self.planes[first + 1][rows] - before)

    @property
    def mean(self) -> Floats:
        return np.asarray(sum(self.planes) / len(self.planes), np.float32)


def measure_beam(
    flats: Stack,
    times: Sequence[int] | None,
    projections: int,
    dark: Floats,
    saturation: float,
    bright_level: float,
    notes: Notes,
    progress: Progress,
) -> FlatField | None:
    """Average the flats of each moment without the outliers, or return None if none is of use.

    `bright_level` is the brightest light in the projections, above the dark.
    """
    thumbnails = map_frames(lambda _, raw: _thumbnail(raw - dark), flats, "Reading flats", progress)
    if times is None and (before := _taken_before(np.array(thumbnails), bright_level)):
        times = [0] * before + [projections] * (len(flats) - before)
        notes.add(
            f"The beam changes after the first {counted(before, 'flat')}, so the other "
            f"{len(flats) - before} are taken to come from the end of the scan."
        )
    moments = np.zeros(len(flats)) if times is None else np.array(times, float)
    good = _ordinary(np.array(thumbnails), moments, bright_level)
    if not good.all():
        names = [name for name, keep in zip(flats.names, good, strict=True) if not keep]
        notes.add(
            f"Left out {len(names)} of {counted(len(flats), 'flat')} as too dark or unlike the "
            f"others: {listing(names, len(names))}."
        )
    if not good.any():
        return None
    distinct = np.unique(moments[good])
    sets = [
        np.flatnonzero(good & np.isin(moments, some))
        for some in np.array_split(distinct, min(len(distinct), _MOST_SETS))
    ]
    planes, zingers = [], 0
    for each in sets:
        mean, count = mean_without_zingers(flats, each.tolist(), bright_level, saturation)
        planes.append(mean - dark)
        zingers += count
    if zingers:
        notes.add(f"Left {counted(zingers, 'zinger')} out of the mean of the flats.")
    return FlatField([float(moments[each].mean()) for each in sets], planes)


def estimate_beam(lit: Sequence[Floats], where: str, notes: Notes) -> FlatField:
    """Take each row's beam from its ends in some projections, which have the dark taken off."""
    columns = lit[0].shape[1]
    width = max(round(_AIR * columns), 1)
    left, right = (
        np.median([np.nan_to_num(frame[:, edge], posinf=0) for frame in lit], axis=(0, 2))
        for edge in (slice(width), slice(-width, None))
    )
    brighter = np.maximum(left, right)
    peak = np.median([np.quantile(np.nan_to_num(frame, posinf=0), 0.995) for frame in lit])
    if brighter.max() < peak / 2:
        raise InputError(
            f"{where}: there are no flats, and the frames' edges are darker than their middle, so "
            "they show no air. Give flats in a scan.toml, as frames or as the one value that the "
            'open beam has. If the frames hold line integrals, give values = "attenuation".'
        )
    notes.add(
        "There are no usable flats, so the beam is estimated from the air at each row's ends. "
        "The attenuation is too low if the sample covers those."
    )
    both = np.minimum(left, right) >= _SAME_AIR * brighter
    left, right = (np.where(both, edge, brighter)[:, None] for edge in (left, right))
    across = (np.arange(columns) - (width - 1) / 2) / max(columns - width, 1)
    return FlatField([0], [(left + across * (right - left)).astype(np.float32)])


def _thumbnail(frame: Floats) -> list[float]:
    frame = frame[:: len(frame) // _SAMPLED_SIDE + 1, :: frame.shape[1] // _SAMPLED_SIDE + 1]
    bands = np.array_split(np.nan_to_num(frame, posinf=0, neginf=0), min(_PATCHES, len(frame)))
    patches = (np.array_split(band, min(_PATCHES, frame.shape[1]), axis=1) for band in bands)
    return [float(np.median(patch)) for patch in itertools.chain(*patches)]


def _taken_before(thumbnails: NDArray[np.float64], bright_level: float) -> int:
    """Return the size of the first half of the flats if the second differs from it, or else 0."""
    half, usual = len(thumbnails) // 2, thumbnails.max()
    if len(thumbnails) % 2 or half < 2 or thumbnails.max(1).min() < _LEAST_LEVEL * bright_level:
        return 0
    halves = thumbnails.reshape(2, half, -1)
    step = abs(np.diff(np.median(halves, axis=1), axis=0)).mean()
    within = np.median(abs(np.diff(halves, axis=1)).mean(2))
    return half * bool(
        max(_STEP_DEVIATIONS * within, _LEAST_STEP * usual) < step < _FAR_OFF * usual
    )


def _ordinary(
    thumbnails: NDArray[np.float64], moments: NDArray[np.float64], bright_level: float
) -> NDArray[np.bool_]:
    """Return which flats are bright, and look like the others."""
    peaks = thumbnails.max(1)
    good: NDArray[np.bool_] = peaks > max(_LEAST_LEVEL * bright_level, 0)
    if not good.any():
        return good
    # A sample that was left in the beam only darkens, so of two flats the brighter is believed.
    usual = np.quantile(thumbnails[good], 0.5, axis=0, method="higher")
    good &= abs(thumbnails - usual).max(1) <= _FAR_OFF * usual.max()
    for moment in np.unique(moments[good]):
        together = good & (moments == moment)
        usual = np.quantile(thumbnails[together], 0.5, axis=0, method="higher")
        off = abs(thumbnails[together] - usual).max(1)
        spread = np.quantile(off, 0.5, method="lower")
        good[together] = off <= max(_OUTLIER_DEVIATIONS * spread, _OUTLIER_SHARE * usual.max())
    return good
