"""Find the stripes of a simple shape, whether steady or changing with the angle or the intensity.

In each sector, a few shapes are fitted to the curvature along the row. A stripe fits its shape in
sector after sector at the same column, and leaves nothing around itself.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distrecon.modalities.ct.importing.rings.histories import (
    LEAST_SECTORS,
    History,
    cautious_weights,
    evidence,
    simplest_history,
)
from distrecon.modalities.ct.importing.rings.profiles import (
    MEDIAN_SQUARE,
    Mask,
    Search,
    largest_opposite,
    running_max,
    running_median,
    typical,
    widest_stripe,
)
from distrecon.numerics.arrays import Floats

_SHAPES = (1,), (1, 1), (1, 1, 1), (1, 1, 1, 1), (0.35, 1, 0.35), (0.4, 1, 1, 0.4)
_NARROW = 4  # pixels; a wider stripe is found by its two edges
_AROUND, _USUAL_REACH = 3, 12  # pixels
_FLOOR = 1e-3  # of the largest attenuation
_LEAST_RANGE = 0.05  # of that; over less, no response to the intensity can be told
_CANDIDATE = 0.45  # the least score
_LIKELY, _SURE = 58.0, 95.0  # χ²
# How many deviations of its own misfit no part of a sample reaches, in each setting.
_NO_WALL, _EXACT, _ALONE, _NO_GRAIN, _NO_EDGE = 32.0, 16.0, 11.0, 8.0, 6.5
_PARTIAL = 0.8  # of the sectors
_BLURRED = 0.9  # the factor of a blurred shape's score, which must fit clearly better
_NO_MISFIT, _MISFIT = 1.15, 2.5  # times the usual power of the curvature
_MIRRORED = 0.42  # of the curvature, and of the score
_WALL_STEP, _EDGE_STEP = 0.2, 0.9  # of the height
_UNCLOSED = 0.15  # of the power of a wide stripe's edges
_SHIFTS = np.r_[0, -24:-9, 10:25]  # to the places that a step is compared with
_UNUSUAL = 2.0  # times the mean step there
_LINGERING = 1.5  # pixels


class Box(NamedTuple):
    """One stripe. In each sector it adds its shape times its level."""

    row: int
    start: int
    shape: Floats
    history: History

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.shape))


class _Fit(NamedTuple):
    """The fit of one shape. The first axis is the sector."""

    heights: Floats
    variances: Floats
    misfits: Floats
    """The power of the curvature that is left around the shape, over what is usual there."""

    def at(self, row: int, column: int) -> "_Fit":
        return _Fit(*(each[:, row, column] for each in self))

    def score(self) -> Floats:
        return np.asarray(np.log1p(np.square(self.heights) / (4 * self.variances)).mean(0))


class _Candidate(NamedTuple):
    row: int
    start: int
    shape: tuple[float, ...]
    fit: _Fit
    is_mirrored: bool
    """Whether there may be as much curvature on the other side of the axis."""


def find_boxes(sectors: Floats, is_striped: Mask, search: Search) -> list[Box]:
    """Return the stripes of the sectors (sector, row, column), in the order of their rows.

    In a row that `is_striped`, or that has one sure stripe, a likely stripe is no accident either.
    """
    likely, is_striped = [], is_striped | search.is_strong
    for candidate in _candidates(sectors, search):
        row, start, shape, fit, _ = candidate
        beside = (sectors[:, row, start - 1] + sectors[:, row, start + len(shape)]) / 2
        beside *= np.ptp(beside) > _LEAST_RANGE * search.peak
        explained, lasting = evidence(fit.heights, fit.variances, beside)
        least, caution = (_LIKELY, 1) if len(shape) <= _NARROW else (_SURE, 2)  # more is at stake
        if explained > least and not _may_be_sample(candidate, sectors[:, row], lasting, search):
            history = simplest_history(fit.heights, caution * fit.variances, beside)
            likely.append(Box(row, start, np.array(shape, np.float32), history))
            is_striped[row] |= explained > _SURE
    # One edge of a wide stripe may fit a narrow shape too.
    edges = {
        (box.row, edge + shift)
        for box in likely
        if len(box.shape) > _NARROW
        for edge in (box.start, box.columns.stop)
        for shift in range(1 - _NARROW, 2)
    }
    boxes = [b for b in likely if len(b.shape) > _NARROW or (b.row, b.start) not in edges]
    return sorted((box for box in boxes if is_striped[box.row]), key=lambda box: box.row)


def _may_be_sample(candidate: _Candidate, sectors: Floats, lasting: int, search: Search) -> bool:
    """Return whether a grain, a tube's wall or the edge of a rod could be what was fitted."""
    _, start, shape, (heights, variances, misfits), is_mirrored = candidate
    place = start + (len(shape) - 1) / 2 - search.centre
    deviations = np.sort(abs(heights) / np.sqrt(variances))[-LEAST_SECTORS]
    step = _step_across(candidate, sectors) if len(shape) <= _NARROW else 0.0
    is_wall = is_mirrored and -math.copysign(1, place) * step > _WALL_STEP  # it is thicker inward
    is_steady = np.ptp(heights) < abs(heights.mean())
    if abs(place) < 1 and is_steady and len(shape) <= _NARROW and not search.is_strong:
        return True  # a wire on the axis
    if deviations > (_NO_WALL if is_wall else _EXACT if is_mirrored else _ALONE):
        return False
    turn = math.radians(search.span_deg * lasting / len(heights))
    if abs(place) * (1 - math.cos(min(turn / 2, math.pi))) < _LINGERING and deviations < _NO_GRAIN:
        return True
    misfit = np.sort(misfits[np.argsort(abs(heights))[1 - 2 * LEAST_SECTORS :]])[LEAST_SECTORS - 1]
    if len(shape) > _NARROW:
        is_rod = is_mirrored and (deviations < _NO_GRAIN or abs(place) < _AROUND)
        return bool(misfit > _MISFIT or is_rod)
    if (
        misfit < _NO_MISFIT
        and deviations > _NO_EDGE
        and (lasting < _PARTIAL * len(heights) or not is_steady)
    ):
        return False  # it changes, and nothing passes through the columns beside it
    return bool(misfit > _MISFIT or is_wall or abs(step) > _EDGE_STEP)


def _step_across(candidate: _Candidate, sectors: Floats) -> float:
    """Return how much higher the row goes on after a narrow stripe, in units of its height.

    A step that is usual on both sides belongs to the sample's texture, and counts as none.
    """
    start, width, (heights, variances, _) = candidate.start, len(candidate.shape), candidate.fit
    weighted = cautious_weights(heights, variances) * heights
    profile = weighted @ sectors / (weighted @ heights)
    columns = np.add.outer([-5, -2, width + 1, width + 4], start + _SHIFTS)
    far_left, left, right, far_right = profile.take(columns, mode="clip")
    steps = right - left - (width + 3) * (left - far_left + far_right - right) / 6
    usual = abs(steps[1:]).reshape(2, -1).mean(1).min()
    return float(steps[0] * (abs(steps[0]) > _UNUSUAL * usual))


def _candidates(sectors: Floats, search: Search) -> Iterator[_Candidate]:
    bends = np.zeros_like(sectors)
    bends[..., 1:-1] = np.diff(sectors, 2)
    squares = np.square(bends)
    usual = running_median(squares, _USUAL_REACH) / MEDIAN_SQUARE + (_FLOOR * search.peak) ** 2

    @functools.cache
    def sums(size: int) -> Floats:
        return squares[..., 1:] if size == 1 else sums(size - 1)[..., :-1] + squares[..., size:]

    fits = [_fit(np.convolve(shape, [1, -2, 1]).tolist(), bends, sums, usual) for shape in _SHAPES]
    scores = np.stack([fit.score() for fit in fits])
    scores[_NARROW:] *= _BLURRED
    best = scores.max(0)
    strength = running_max(np.sort(abs(bends), axis=0)[-LEAST_SECTORS], 2)
    is_mirrored = ~(largest_opposite(strength, search.centre, _AROUND) < _MIRRORED * strength)
    is_mirrored &= ~(
        largest_opposite(best, search.centre - 1, 2 * _AROUND) < _MIRRORED * running_max(best, 2)
    )
    edges = _fit([1, -1], bends, sums, usual)
    score = edges.score()
    for row, start in np.argwhere((best > _CANDIDATE) & (best == running_max(best, 3))).tolist():
        kind = int(scores[:, row, start].argmax())
        fit, shape = fits[kind].at(row, start), _SHAPES[kind]
        if best[row, start] > score[row, start : start + len(shape) + 1].max():  # else a lone edge
            yield _Candidate(row, start, shape, fit, is_mirrored[row, start + len(shape) // 2])
    is_edge = (score > _CANDIDATE) & (score == running_max(score, 2))
    is_edge &= score > running_max(best, _NARROW)
    for row in range(len(score)):
        for start, stop, fit in _pairs(edges, row, np.flatnonzero(is_edge[row]).tolist()):
            is_even = bool(is_mirrored[row, [start, stop]].all())
            yield _Candidate(row, start, (1,) * (stop - start), fit, is_even)


def _fit(pattern: list[float], bends: Floats, sums: Callable[[int], Floats], usual: Floats) -> _Fit:
    """Fit the curvature of a stripe that starts at each column.

    `sums` gives the running sums of so many squared bends, from the second column on.
    """
    size, power = len(pattern) + 2 * _AROUND, sum(each**2 for each in pattern)
    count = bends.shape[2] - size
    inner = np.s_[..., _AROUND + 2 : _AROUND + 2 + count]
    terms = (f * bends[..., _AROUND + 1 + n :][..., :count] for n, f in enumerate(pattern) if f)
    products = np.asarray(sum(terms))
    fit = _Fit(np.zeros_like(bends), np.ones_like(bends), np.zeros_like(bends))
    fit.heights[inner] = heights = products / power
    rest = np.maximum(sums(size) - heights * products, 0)
    rest /= size - 1
    fit.misfits[inner] = rest / usual[inner]
    variances = 0.6 * rest + 0.2 * typical(rest) + 0.2 * usual[inner]
    # Noise is not white in the curvature, so the row itself shows what chance gives.
    chance = np.median(np.square(heights[..., ::7]) / variances[..., ::7], (0, 2), keepdims=True)
    fit.variances[inner] = variances * np.maximum(chance / MEDIAN_SQUARE, 1 / power)
    return fit


def _pairs(edges: _Fit, row: int, columns: list[int]) -> Iterator[tuple[int, int, _Fit]]:
    """Yield the edges that undo each other in every sector, with the fit of both."""
    widest = widest_stripe(edges.heights.shape[2])
    while columns:
        rise = edges.at(row, start := columns.pop(0))
        for stop in (each for each in columns if _NARROW < each - start <= widest):
            fall = edges.at(row, stop)
            both = rise.variances + fall.variances
            left, whole = (np.sum((rise.heights + s * fall.heights) ** 2 / both) for s in (1, -1))
            if left < _UNCLOSED * whole:
                heights = (rise.heights * fall.variances - fall.heights * rise.variances) / both
                variances = rise.variances * fall.variances / both
                yield start, stop, _Fit(heights, variances, (rise.misfits + fall.misfits) / 2)
                columns.remove(stop)
                break
