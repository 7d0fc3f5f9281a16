"""The first pass over a CT scan: which frames are of use, and their means in sectors of angle."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, counted, listing
from distrecon.io.stack import Stack
from distrecon.io.streaming import fold_frames
from distrecon.modalities.ct.importing.counts import Correction, probes
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_SECTORS = 8
_SAMPLE = 2**14  # pixels
_MOST_BAD = 1 / 3  # of a frame's pixels, beyond those that are bad in most frames
_LEAST_SHARE = 0.2  # of the usual frame's light, and of its attenuation
_STEADY = 0.8


class _Look(NamedTuple):
    """A frame, from a sample of its pixels."""

    bad: float
    """Their share."""
    light: float
    """The mean transmission of the others."""
    depth: float
    """Their mean attenuation."""


class _Sector(NamedTuple):
    mean: Floats | None
    left_out: dict[int, str]


def first_pass(
    frames: Stack, angles: Sequence[float], correction: Correction, notes: Notes, progress: Progress
) -> tuple[list[Floats], dict[int, str]]:
    """Return the mean attenuation in each sector, and why frames are left out."""
    looks, dead_rows = [], np.ones(frames.frame_shape[0], bool)
    for index in probes(len(frames)):
        looks.append(
            _look(values := correction.attenuation(index, frames.read(index, index + 1)[0]))
        )
        dead_rows &= np.isnan(values).all(1)
    usual = _Look(*np.median(looks, axis=0).tolist())
    # A sample that stays in view casts the same total shadow from every side.
    least_depth = float(np.quantile([look.depth for look in looks], 0.3))
    is_steady = usual.depth > 0.02 and least_depth > _STEADY * usual.depth

    def reason(look: _Look) -> str | None:
        if look.bad > min(usual.bad + _MOST_BAD, 0.99):
            return "spoilt"
        if correction.beam is not None and look.light < _LEAST_SHARE * usual.light:
            return "dark"
        return "empty" if is_steady and look.depth < _LEAST_SHARE * usual.depth else None

    def average(numbered: Iterator[tuple[int, Floats]]) -> _Sector:
        total, count, left_out = np.zeros(frames.frame_shape, np.float32), 0, {}
        for index, raw in numbered:
            if why := reason(_look(values := correction.attenuation(index, raw))):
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


def _look(attenuation: Floats) -> _Look:
    sample = attenuation.reshape(-1)[:: attenuation.size // _SAMPLE | 1]
    if not len(known := sample[~np.isnan(sample)]):
        return _Look(1.0, 0.0, 0.0)
    light = float(np.exp(-known.clip(-1, 30)).mean())
    return _Look(1 - len(known) / len(sample), light, float(known.mean()))
