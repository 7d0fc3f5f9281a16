"""Conditions that all parallel projections of one rigid sample meet, and how far a scan does."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distrecon.modalities.common.consistency.centre import find_centre
from distrecon.modalities.common.consistency.miniature import Miniature
from distrecon.modalities.common.rotation import covers_full_turn, gaps
from distrecon.numerics.arrays import Floats

_HIGHEST_MOMENT = 14
_VIEWS_PER_MOMENT, _COLUMNS_PER_MOMENT = 3, 4
_HALO = 0.2  # of the shadow's width; faint matter may lie beside it
_WIDEST_GAP_DEG = 12.0  # over which a view can be told from its neighbours
_SAMPLES = 48  # across the detector, of opposite views
_LEAST_OVERLAP = 3.0  # columns on each side of the axis
_NOISE_ALLOWANCE = 2.0  # the noise is not quite white, nor the same everywhere


class Condition(NamedTuple):
    """Two linear maps from a miniature's values to arrays (view, row, number)."""

    residual: Callable[[Floats], Floats]
    """What no sample could have cast."""
    content: Callable[[Floats], Floats]
    """All that the condition looks at, on the same scale."""


class Inconsistency(NamedTuple):
    """The mean square of a condition's residual, as a share of how much the views differ."""

    share: float
    """That beyond what the noise and the miniature's precision allow."""
    raw: float


def centre_of(scan: Miniature) -> float:
    """Return the column that the miniature's own views turn about."""
    lines = scan.in_bands(4).values.astype(np.float64)
    return find_centre(scan.angles, lines.__getitem__, lines.shape[2], scan.shadow).centre


def conditions_for(scan: Miniature, centre: float, static_errors: bool = True) -> list[Condition]:
    """Return the conditions that are worth testing on this scan, and that its angles allow.

    The moments need air on both sides, and say little in a half turn. With `static_errors`, a
    pattern that is the same in all views breaks no condition. That forgives the errors of the
    flats, and most of an error in the centre.
    """
    found = [_moments(scan, centre, static_errors)] if scan.is_in_view else []
    if not (scan.is_in_view and covers_full_turn(scan.angles)):
        found.append(_opposite_views(scan, centre, static_errors))
    return list(filter(None, found))


def inconsistency(scan: Miniature, condition: Condition) -> Inconsistency:
    """Measure how far a miniature is from meeting a condition."""
    residual, noise = (condition.residual(each) for each in (scan.values, scan.noise))
    whole, varying = (energy(condition.content(each)) for each in (scan.values, scan.varying))
    chance = 1 + 4 * math.sqrt(2 / noise.size)
    allowed = _NOISE_ALLOWANCE * chance * energy(noise) + scan.precision**2 * whole
    scale = varying + allowed or 1
    return Inconsistency(max(energy(residual) - allowed, 0) / scale, energy(residual) / scale)


def energy(values: Floats) -> float:
    """Return the mean square."""
    return float(np.square(values, dtype=np.float64).mean())


def _moments(scan: Miniature, centre: float, static_errors: bool) -> Condition | None:
    """Return the condition of Helgason and Ludwig.

    The k-th moment of a projection about the axis is a polynomial of degree k in cos θ and sin θ.
    """
    assert scan.shadow is not None
    (first, last), places = scan.shadow, np.arange(scan.values.shape[2])
    margin, across = _HALO * (last - first), places - centre
    inside = places >= first - min(margin, first * 2 // 3)
    inside &= places <= last + min(margin, (places[-1] - last) * 2 // 3)
    radius = float(abs(across[inside]).max())
    directions = len(gaps(scan.angles, 360)[0])
    highest = min(
        _HIGHEST_MOMENT, directions // _VIEWS_PER_MOMENT, radius * 2 // _COLUMNS_PER_MOMENT
    )
    if highest < 2:
        return None
    orders = np.arange(int(highest) + 1)
    weights = np.polynomial.legendre.legvander(across * inside / radius, orders[-1])
    weights *= inside[:, None] * np.sqrt(2 * orders + 1)
    # The air beside the sample gives each row's zero.
    weights -= np.outer(~inside / (~inside).sum(), weights.sum(0))
    theta, bases = np.radians(scan.angles)[:, None], []
    for order in orders:
        harmonics = np.r_[np.arange(order, -1, -2), [0] * static_errors]
        waves = np.hstack([np.cos(harmonics * theta), np.sin(harmonics * theta)])
        vectors, sizes, _ = np.linalg.svd(waves, full_matrices=False)
        bases.append(vectors[:, sizes > 1e-6 * sizes[0]])

    def content(values: Floats) -> Floats:
        return values @ weights.astype(np.float32)

    def residual(values: Floats) -> Floats:
        moments = content(values)
        for order, basis in enumerate(bases):
            moments[..., order] -= basis @ (basis.T @ moments[..., order])
        return moments

    return Condition(residual, content)


def _opposite_views(scan: Miniature, centre: float, static_errors: bool) -> Condition | None:
    """Return the condition that a view lies between its neighbours, among views and mirror images.

    It looks only at the views that have a mirror image or a repeat as a neighbour.
    """
    angles, columns = scan.angles, scan.values.shape[2]
    count, places = len(angles), np.r_[angles, angles + 180]
    ahead = (places - angles[:, None]) % 360
    behind = -ahead % 360
    np.fill_diagonal(ahead, np.inf)
    np.fill_diagonal(behind, np.inf)
    views, following, preceding = np.arange(count), ahead.argmin(1), behind.argmin(1)
    after, before = ahead[views, following] + 1e-9, behind[views, preceding] + 1e-9
    shares = np.zeros((count, 2 * count), np.float32)
    shares[views, following] = before / (before + after)
    shares[views, preceding] += after / (before + after)
    gap = np.sqrt(after * before)
    chosen = (gap <= _WIDEST_GAP_DEG) & ((shares[:, count:].sum(1) > 0.1) | (gap < 0.01))
    reach = min(centre, columns - 1 - centre)
    if not chosen.any() or reach < _LEAST_OVERLAP:
        return None
    # Detail that moves from one view to the next is blurred away.
    blur = max(1.0, columns / _SAMPLES / 2, np.radians(gap[chosen].max()) * columns * 0.7)
    samples = centre + np.linspace(-1, 1, math.ceil(reach / blur) + 1) * max(reach - 2 * blur, 0)
    weights = np.exp(-0.5 * np.square((np.arange(columns)[:, None] - samples) / blur))

    def content(values: Floats) -> Floats:
        return np.asarray(values @ (weights / weights.sum(0)).astype(np.float32))

    def residual(values: Floats) -> Floats:
        lines = content(values)
        both = np.concatenate([lines, lines[..., ::-1]])
        left = lines[chosen] - np.tensordot(shares[chosen], both, 1)
        is_averaged = static_errors and chosen.sum() > count / 2
        return np.asarray(left - left.mean(0) * is_averaged)

    return Condition(residual, content)
