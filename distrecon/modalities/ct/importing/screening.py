"""The first pass over a CT scan: which frames are of use, and their means in sectors of angle."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, counted, listing
from distrecon.io.stack import Stack
from distrecon.io.streaming import fold_frames
from distrecon.modalities.common.importing.frame_statistics import MOST_BAD
from distrecon.modalities.ct.importing.counts import Correction, probed_frames
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_SECTORS = 8
_SAMPLE = 2**14  # pixels
_LEAST_SHARE = 0.2  # of the usual frame's light, and of its attenuation
_STEADY = 0.8


class _Summary(NamedTuple):
    """The statistics of one projection, from a sample of its pixels."""

    bad: float
    """The share of the pixels that are bad."""
    light: float
    """The mean transmission of the good pixels."""
    depth: float
    """The mean attenuation of the good pixels."""


class _Sector(NamedTuple):
    mean: Floats | None
    left_out: dict[int, str]


def first_pass(
    frames: Stack, angles: Sequence[float], correction: Correction, notes: Notes, progress: Progress
) -> tuple[list[Floats], dict[int, str]]:
    """Return the mean attenuation in each sector of angle, and each left-out frame's reason."""
    summaries, dead_rows = [], np.ones(frames.frame_shape[0], bool)
    for index in probed_frames(len(frames)):
        values = correction.attenuation(index, frames.frame(index))
        summaries.append(_summarise(values))
        dead_rows &= np.isnan(values).all(1)
    usual = _Summary(*np.median(summaries, axis=0).tolist())
    # A sample that stays in view casts the same total shadow from every side.
    least_depth = float(np.quantile([frame.depth for frame in summaries], 0.3))
    is_steady = usual.depth > 0.02 and least_depth > _STEADY * usual.depth

    def reason(frame: _Summary) -> str | None:
        if frame.bad > min(usual.bad + MOST_BAD, 0.99):  # beyond those that are bad in most frames
            return "spoilt"
        if correction.beam is not None and frame.light < _LEAST_SHARE * usual.light:
            return "dark"
        return "empty" if is_steady and frame.depth < _LEAST_SHARE * usual.depth else None

    def average(numbered: Iterator[tuple[int, Floats]]) -> _Sector:
        total, count, left_out = np.zeros(frames.frame_shape, np.float32), 0, {}
        for index, raw in numbered:
            if why := reason(_summarise(values := correction.attenuation(index, raw))):
                left_out[index] = why
            else:
                bridge_gaps(values)
                total += values
                count += 1
        return _Sector(total / np.float32(count) if count else None, left_out)

    order = np.argsort(angles, kind="stable")
    groups = [sorted(each.tolist()) for each in np.array_split(order, min(_SECTORS, len(order)))]
    sectors = fold_frames(average, frames, groups, "Checking frames", progress)
    left_out = {index: why for sector in sectors for index, why in sector.left_out.items()}
    if len(left_out) == len(frames):
        causes = listing(f"{why} ({count})" for why, count in Counter(left_out.values()).items())
        raise InputError(
            f"{frames.where}: no frame is usable; they are {causes}. Their pixels are zero, "
            "saturated or NaN. Check them, the flats and the darks, and the key values."
        )
    if len(dead := np.flatnonzero(dead_rows)):
        notes.add(
            f"There is no usable pixel in {counted(len(dead), 'row')}, so the slices "
            f"{listing(dead.tolist())} of those imported come from their neighbours alone."
        )
    return [sector.mean for sector in sectors if sector.mean is not None], left_out


def _summarise(attenuation: Floats) -> _Summary:
    sample = attenuation.reshape(-1)[:: attenuation.size // _SAMPLE | 1]
    if not len(known := sample[~np.isnan(sample)]):
        return _Summary(1.0, 0.0, 0.0)
    light = float(np.exp(-known.clip(-1, 30)).mean())
    return _Summary(1 - len(known) / len(sample), light, float(known.mean()))
