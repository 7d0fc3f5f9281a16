"""The first pass over a CT scan: which frames are of use, and their means in sectors of angle."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, Progress, SilentNotes, counted, listing
from distrecon.io.streaming import fold_frames
from distrecon.modalities.common.importing.frame_statistics import MOST_BAD
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.beam_changes import Totals, air_levels, blocked_runs
from distrecon.modalities.ct.importing.counts import probed_frames
from distrecon.modalities.ct.importing.views import Views
from distrecon.numerics.arrays import Floats

_SECTORS = 8
_COMPARED_VIEWS = 32  # in each sector, for the flicker
_SAMPLE = 2**14  # pixels
_LEAST_SHARE = 0.2  # of the usual frame's light, and of its attenuation
_STEADY, _UNSTEADY = 0.8, 0.02
_MANY_BAD = 0.15  # of the pixels
_FEW_VIEWS, _NARROW_DEG = 3, 5.0  # so many views, or so wide a gap, will not be missed


class _Summary(NamedTuple):
    """The statistics of one projection, from a sample of its pixels."""

    bad: float
    """The share of the pixels that are bad."""
    light: float
    """The mean transmission of the good pixels."""
    depth: float
    """The mean attenuation of the good pixels."""


class _Flicker:
    """Sums how much the step between neighbouring columns changes from one view to the next."""

    def __init__(self, shape: tuple[int, int], views: int) -> None:
        self.total, self.count = np.zeros(shape, np.float32), 0
        self._every, self._seen = max(views // _COMPARED_VIEWS, 1), 0
        self._last: Floats | None = None

    def add(self, values: Floats) -> None:
        if self._last is not None:
            self.total[:, 1:] += abs(np.diff(values - self._last))
            self.count += 1
        self._last = None if self._seen % self._every else values
        self._seen += 1

    def finish(self) -> None:
        """Let go of the last view."""
        self._last = None


class _Sector(NamedTuple):
    total: Floats
    totals: dict[int, Totals]
    left_out: dict[int, str]
    early: list[int]
    """The usable views in the first half of the sector's angles."""
    early_total: Floats
    flicker: _Flicker


class Changes(NamedTuple):
    """How the views change in the course of the scan."""

    is_total_steady: bool
    """Whether all views have about the same total attenuation."""
    half_sectors: list[Floats]
    """The mean attenuation in each half of each sector, in the order of the angles."""
    middles_deg: NDArray[np.float64]
    """The mean angle of each of those."""
    flicker: Floats
    """The mean absolute change, between successive views, of each pixel's step from its left."""
    comparisons: int
    """The number of pairs of views in that mean."""


class Screened(NamedTuple):
    """What the first pass has found."""

    views: Views
    sectors: list[Floats]
    """The mean attenuation in each sector of angle."""
    left_out: dict[int, str]
    """The reason for each frame that is not used."""
    changes: Changes

    @property
    def is_total_steady(self) -> bool:
        return self.changes.is_total_steady


def screen(views: Views, angles: Angles, notes: Notes, progress: Progress) -> Screened:
    """Pass over the frames, and again if some are partly blocked."""
    sectors = _first_pass(views, angles, {}, notes, progress)
    left_out = {index: why for sector in sectors for index, why in sector.left_out.items()}
    totals = {index: each for sector in sectors for index, each in sector.totals.items()}
    usable, air = sorted(totals, key=lambda index: angles[index]), np.zeros(len(angles))
    levels = air_levels([totals[index] for index in usable], views.frames.frame_shape[1])
    if levels is not None:
        air[usable] = levels
        views = replace(views, air=air)
        notes.add(_air_note(levels, has_flats=views.correction.beam is not None))
    means = np.array([totals[index].mean for index in usable]) - air[usable]
    if runs := blocked_runs(means):
        views = replace(views, blocked=_sort_out(runs, usable, angles, left_out, views, notes))
        del sectors
        sectors, air = _first_pass(views, angles, left_out, SilentNotes(), progress), 0 * air
    is_total_steady = bool(means.std() < _UNSTEADY * abs(means.mean()))
    comparisons = sum(sector.flicker.count for sector in sectors)
    flicker = np.asarray(sum(sector.flicker.total for sector in sectors)) / max(comparisons, 1)

    def mean(total: Floats, indices: list[int]) -> Floats:
        total /= np.float32(len(indices))
        total -= np.float32(air[indices].mean())
        return total

    averages, halves, middles = [], [], []
    while sectors:  # each is let go at once, to save memory
        sector = sectors.pop(0)
        late = sorted(set(sector.totals) - set(sector.early))
        parts = (sector.early_total, sector.early), (sector.total - sector.early_total, late)
        halves += [mean(total, indices) for total, indices in parts if indices]
        middles += [angles[indices].mean() for _, indices in parts if indices]
        if sector.totals:
            averages.append(mean(sector.total, [*sector.totals]))
    changes = Changes(is_total_steady, halves, np.array(middles), flicker, comparisons)
    return Screened(views, averages, left_out, changes)


def _air_note(levels: NDArray[np.float64], has_flats: bool) -> str:
    """Say what the air showed, given its attenuation in each view."""
    values, style = (np.exp(-levels), ".1%") if has_flats else (levels, ".3g")
    low, high = format(values.min(), style), format(values.max(), style)
    span, views = low if low == high else f"{low} to {high}", counted(len(levels), "view")
    if has_flats:
        return (
            f"The air beside the sample had {span} of the flats' light, so {views} were scaled to "
            "make that 100%."
        )
    return f"The air beside the sample read {span}, so that was subtracted from {views}."


def _sort_out(
    runs: Sequence[range],
    usable: Sequence[int],
    angles: Angles,
    left_out: dict[int, str],
    views: Views,
    notes: Notes,
) -> dict[int, tuple[int, ...]]:
    """Leave out blocked views, but not where that would open a wedge. Returns `Views.blocked`."""
    blocked: dict[int, tuple[int, ...]] = {}
    for run in runs:
        own = [usable[place] for place in run]
        if len(own) <= _FEW_VIEWS or np.ptp(angles[own]) < _NARROW_DEG:
            left_out |= dict.fromkeys(own, "partly blocked")
        else:
            beside = (usable[n] for n in (run.start - 1, run.stop) if 0 <= n < len(usable))
            blocked |= dict.fromkeys(own, tuple(beside))
    if blocked:
        names = listing(map(views.frames.names.__getitem__, blocked))
        message = (
            f"Something blocks a part of {counted(len(blocked), 'view')} in a row: {names}. Those "
            "parts get no weight, but streaks may remain. Compare the volume with one for which "
            "--exclude leaves these frames out."
        )
        notes.doubt(Doubt("outliers", message))
    return blocked


def _first_pass(
    views: Views, angles: Angles, known: Mapping[int, str], notes: Notes, progress: Progress
) -> list[_Sector]:
    frames, correction = views.frames, views.correction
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
        total, early_total = (np.zeros(frames.frame_shape, np.float32) for _ in range(2))
        flicker = _Flicker(frames.frame_shape, len(groups[0]))
        sector = _Sector(total, {}, {}, [], early_total, flicker)
        for index, raw in numbered:
            values = views.on_detector(index, raw)[0]
            if index in views.blocked:  # it is used, but would spoil the mean
                continue
            if why := known.get(index) or reason(_summarise(values)):
                sector.left_out[index] = why
            else:
                sector.totals[index] = Totals.of(values)
                total += values
                flicker.add(values)
                if index in early:
                    early_total += values
                    sector.early.append(index)
        flicker.finish()
        return sector

    order = np.argsort(angles, kind="stable")
    by_angle = [each.tolist() for each in np.array_split(order, min(_SECTORS, len(order)))]
    groups = [sorted(each) for each in by_angle]
    early = {index for each in by_angle for index in each[: len(each) // 2]}
    sectors = fold_frames(average, frames, groups, "Checking frames", progress)
    left_out = {index: why for sector in sectors for index, why in sector.left_out.items()}
    if len(left_out) == len(frames):
        causes = listing(f"{why} ({count})" for why, count in Counter(left_out.values()).items())
        raise InputError(
            f"{frames.where}: no frame is usable; they are {causes}. Their pixels are zero, "
            "saturated or NaN. Check them, the flats and the darks, and the key values."
        )
    if (bad := usual.bad - dead_rows.mean()) > _MANY_BAD:
        message = (
            f"{bad:.0%} of the pixels are saturated, zero or NaN, in the frames or in the flats. "
            "They get no weight, so the volume is unreliable where they leave gaps. Check the "
            "exposure."
        )
        notes.doubt(Doubt("pixel-values", message))
    if len(dead := np.flatnonzero(dead_rows)):
        notes.add(
            f"There is no usable pixel in {counted(len(dead), 'row')}, so the slices "
            f"{listing(dead.tolist())} of those imported come from their neighbours alone."
        )
    return sectors


def _summarise(attenuation: Floats) -> _Summary:
    sample = attenuation.reshape(-1)[:: attenuation.size // _SAMPLE | 1]
    if not len(known := sample[~np.isnan(sample)]):
        return _Summary(1.0, 0.0, 0.0)
    light = float(np.exp(-known.clip(-1, 30)).mean())
    return _Summary(1 - len(known) / len(sample), light, float(known.mean()))
