"""Find the rotation axis, in the way that suits the angles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.common.rotation import Angles, covers_full_turn

Lines = NDArray[np.float64]
Read = Callable[[int], Lines]
"""A function that returns the view at an index as a few lines (line, column), without NaN."""

_MOST_PAIRS = 24
_MOST_MASSES = 64
_SAME_DEG = 0.02
_NARROW_SEAM_DEG, _WIDEST_SEAM_DEG = 1.5, 15.0
_LEAST_OVERLAP, _LEAST_OVERLAP_OF_A_TURN = 0.1, 0.02  # of the width
_GOOD_MISMATCH, _WORST_MISMATCH = 0.25, 0.6  # 0 for mirror images, and 1 for unrelated lines
_AGREEMENT = 1.5  # pixels


class Estimate(NamedTuple):
    """The rotation axis's column, and the reason to doubt it if there is one."""

    centre: float
    doubt: str | None = None
    is_measured: bool = True
    """False if the frames say nothing, so that the detector's middle is taken."""


class _Match(NamedTuple):
    centre: float
    mismatch: float


def find_centre(
    angles: Angles, read: Read, columns: int, shadow: tuple[int, int] | None
) -> Estimate:
    """Return the axis's column. `shadow` is the first and last column that the sample covers.

    Opposite views are mirror images about the axis. A half turn without its last view has no such
    pair, so the views beside its seam are matched, and the result is carried on to a gap of zero.
    With a wide seam it is better to follow the centre of mass, if the sample stays in view.
    """
    middle = (columns - 1) / 2
    if shadow is None or columns < 8 or len(angles) < 2:
        return Estimate(middle, "the frames show too little", is_measured=False)
    in_view = shadow[0] > 0 and shadow[1] < columns - 1
    by_mass = _by_mass(angles, read, *shadow) if in_view else None
    match, seam = _by_opposites(angles, read), 0.0
    if match is None:
        match, seam = _across_the_seam(angles, read)
    is_usable = match is not None and match.mismatch < _WORST_MISMATCH and seam <= _NARROW_SEAM_DEG
    if match and is_usable and by_mass is not None and not _agree(match.centre, by_mass, columns):
        return Estimate(match.centre, f"the sample's centre of mass turns about {by_mass:.1f}")
    if match is None or match.mismatch > _GOOD_MISMATCH or seam > _NARROW_SEAM_DEG:
        if by_mass is not None:
            return Estimate(by_mass, None if match else "no two views are nearly opposite")
        if match is None:
            return Estimate(middle, "no two views are nearly opposite", is_measured=False)
        if match.mismatch > _GOOD_MISMATCH:
            is_measured = match.mismatch < _WORST_MISMATCH
            best = match.centre if is_measured else middle
            return Estimate(best, "opposite views are not mirror images", is_measured)
        return Estimate(match.centre, f"the most nearly opposite views are {seam:.0f}° off")
    return Estimate(match.centre)


def _agree(centre: float, other: float, columns: int) -> bool:
    return abs(centre - other) <= max(_AGREEMENT, 0.004 * columns)


def _by_opposites(angles: Angles, read: Read) -> _Match | None:
    """Match views with their opposites, which may have to be interpolated between two others."""
    order = np.argsort(angles % 360, kind="stable")
    ring = np.append(angles[order] % 360, angles[order[0]] % 360 + 360)
    opposite = (angles + 180 - ring[0]) % 360 + ring[0]
    before = np.minimum(np.searchsorted(ring, opposite, "right") - 1, len(order) - 1)
    past, gap = opposite - ring[before], np.diff(ring)[before]
    exact = np.minimum(past, gap - past) <= _SAME_DEG
    full_turn = covers_full_turn(angles)
    chosen = np.flatnonzero(exact | (full_turn & (gap <= _WIDEST_SEAM_DEG)))
    if not len(chosen):
        return None
    views, others = [], []
    for view in chosen[:: -(-len(chosen) // _MOST_PAIRS)].tolist():
        first, second = (int(order[(before[view] + step) % len(order)]) for step in (0, 1))
        share = past[view] / gap[view]
        views.append(read(view))
        others.append((1 - share) * read(first) + share * read(second))
    overlap = _LEAST_OVERLAP_OF_A_TURN if full_turn else _LEAST_OVERLAP
    return _mirror(np.concatenate(views), np.concatenate(others), overlap)


def _across_the_seam(angles: Angles, read: Read) -> tuple[_Match | None, float]:
    """Match the views at a half turn's ends, and return by how many degrees they miss 180°."""
    distinct, views = np.unique(angles % 360, return_index=True)
    start = int(np.diff(distinct, prepend=distinct[-1] - 360).argmax())
    turned, views = (np.roll(distinct, -start) - distinct[start]) % 360, np.roll(views, -start)
    last = int(abs(turned - 180).argmin())
    if last < 3 or (seam := abs(180 - turned[last])) > _WIDEST_SEAM_DEG:
        return None, 180.0
    pairs = [(i, last - j) for i in range(2) for j in range(2)]
    matches = [_mirror(read(int(views[i])), read(int(views[j])), _LEAST_OVERLAP) for i, j in pairs]
    gaps = [180 - turned[j] + turned[i] for i, j in pairs]
    at_no_gap = float(np.polyfit(gaps, [match.centre for match in matches], 1)[1])
    # A parabola's tip is no use if another pair has matched a quite different place.
    trusted = abs(at_no_gap - matches[0].centre) < 1 + np.radians(seam) * len(read(0)[0]) / 4
    return matches[0]._replace(centre=at_no_gap) if trusted else matches[0], float(seam)


def _mirror(views: Lines, others: Lines, least_overlap: float) -> _Match:
    """Find the c for which views(t) is most like others(2c − t), relative to how much they vary."""
    columns = views.shape[1]
    a, b = (scipy.ndimage.gaussian_filter1d(each, 1.0, mode="nearest") for each in (views, others))

    def over_the_overlap(values: Lines) -> Lines:
        return _convolved(values.sum(0), np.ones(columns))

    count = over_the_overlap(np.ones_like(a)).round()
    sums, squares = over_the_overlap(a + b), over_the_overlap(a * a + b * b)
    misfit = (squares - 2 * _convolved(a, b).sum(0)) / count
    variance = (squares - sums**2 / (2 * count)) / count
    floor = 1e-3 * variance[columns - 1] + 1e-12  # so that air does not match air
    mismatch = (misfit + floor) / (variance + floor)
    margin = min(max(round(least_overlap * columns), 6), columns - 1)
    best = margin + int(mismatch[margin:-margin].argmin())
    left, here, right = misfit[best - 1 : best + 2]
    shift = (left - right) / (2 * bend) if (bend := left - 2 * here + right) > 0 else 0.0
    return _Match(float(best + np.clip(shift, -1, 1)) / 2, float(mismatch[best]))


def _by_mass(angles: Angles, read: Read, first: int, last: int) -> float | None:
    """Return the column that the centre of mass turns about, or None if that is undetermined."""
    views = np.argsort(angles)[:: -(-len(angles) // _MOST_MASSES)]
    lines = np.array([read(view).mean(0) for view in views.tolist()])
    places = np.arange(lines.shape[1])
    air = (places < first) | (places > last)
    tilt, level = np.polyfit(places[air], lines[:, air].T, 1)  # the flats are never quite right
    lines = (lines - level[:, None] - tilt[:, None] * places)[:, ~air]
    theta = np.radians(angles[views])
    basis = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], 1)
    if len(views) < 3 or np.linalg.cond(basis) > 100 or not (lines.sum(1) > 0).all():
        return None
    centre = float(np.linalg.lstsq(basis, lines @ places[~air] / lines.sum(1))[0][0])
    return centre if first <= centre <= last else None


def _convolved(a: Lines, b: Lines) -> Lines:
    """Return the full convolution of rows. `scipy.signal` would add 0.7 s to every start-up."""
    length = 2 * a.shape[-1]
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(a, length) * scipy.fft.rfft(b, length)))[
        ..., :-1
    ]
