"""What changed the light between views: a drifting beam, and things that got in its way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

Doubles = NDArray[np.float64]

_BANDS, _EDGE = 4, 1 / 32  # of the width
_LEAST_VIEWS, _LEAST_COLUMNS = 8, 16
_LEVEL = 0.02  # of the shadow's depth; air changes less than this from one strip to the next
_LEAST_DRIFT, _LEAST_OFFSET, _MOST_OFFSET = (
    0.005,
    0.02,
    0.5,
)  # of that depth; the last for each side
_DEVIATIONS = 3.0
_BLOCKED, _BLOCKED_DEVIATIONS = 0.03, 8.0  # of the usual total attenuation
_SUDDEN = 0.4  # of the excess, in one step
_NEAR_VIEWS = 7
_MOVES = 0.03  # of the width; the sample moves about so far between the views that are compared
_FAINTEST_BLOCK = 0.1  # of the shadow's depth


class Totals(NamedTuple):
    """A few means of one view's attenuation."""

    mean: float
    depth: float
    """That of the column with the most attenuation."""
    edges: Floats
    """Those of strips at the frame's edges, as (left or right, outer or inner, band of rows)."""

    @staticmethod
    def of(view: Floats) -> "Totals":
        """Measure a view, whose gaps are then bridged in place. An edge without pixels is NaN."""
        width = max(round(_EDGE * view.shape[1]), 1)
        is_blind = [np.isnan(edge).mean() > 0.7 for edge in (view[:, :width], view[:, -width:])]
        bridge_gaps(view)
        profile = view.mean(0)
        strips = [
            [side[:, n : n + width].mean(1) for n in (0, min(width, side.shape[1] - 1))]
            for side in (view, view[:, ::-1])
        ]
        bands = np.array_split(np.array(strips), min(_BANDS, len(view)), axis=2)
        edges = np.stack([band.mean(2) for band in bands], 2)
        edges[np.array(is_blind)] = np.nan
        return Totals(float(profile.mean()), float(profile.max()), edges)


def air_levels(totals: Sequence[Totals], columns: int) -> Doubles | None:
    """Return the attenuation that air shows in each view, if there is air and it is not zero."""
    if len(totals) < _LEAST_VIEWS or columns < _LEAST_COLUMNS:
        return None
    edges = np.array([each.edges for each in totals], float)
    edges = edges[:, ~np.isnan(edges).any((0, 2, 3))]
    if not edges.size:
        return None
    means, depths = (np.array([getattr(t, name) for t in totals]) for name in ("mean", "depth"))
    depth = float(np.median(depths - edges.mean(3)[:, :, 0].min(1)))
    steps = edges[:, :, 1] - edges[:, :, 0]
    noise = 1.05 * float(np.median(abs(np.diff(steps, axis=0)))) / np.sqrt(steps.shape[2])
    # The shadow of a sample that is wider than the view slopes, and changes as it turns.
    is_air = np.quantile(abs(steps.mean(2)), 0.7, axis=0) < _LEVEL * depth + 1.5 * noise
    if depth <= 0 or not is_air.any():
        return None
    strips = edges[:, is_air].mean(2).reshape(len(edges), -1)
    usual = np.median(strips, axis=0)
    changes = strips - usual
    # Whatever blocks a strip darkens it, so the brightest strips are believed.
    is_clear = changes <= changes.min(1, keepdims=True) + 6 * noise + _LEVEL * depth
    drift = changes.mean(1, where=is_clear)
    has_drift = drift.std() > max(_LEAST_DRIFT * depth, _DEVIATIONS * noise)
    # The beam changes the whole view, and the sample's total attenuation stays the same.
    has_drift = has_drift and _scatter(means - drift) < 0.7 * _scatter(means)
    offset = float(usual.mean())
    is_even = np.ptp(usual) < 0.5 * abs(offset) + 4 * noise + _LEVEL * depth
    least = 0 if has_drift else max(_LEAST_OFFSET * depth, _DEVIATIONS * noise)
    has_offset = is_even and least < abs(offset) and offset < _MOST_OFFSET * is_air.sum() * depth
    return drift * has_drift + offset * has_offset if has_drift or has_offset else None


def blocked_runs(means: Doubles) -> list[range]:
    """Return the runs of views whose total attenuation suddenly rises above that of the others.

    `means` are in the order of the angles. A rigid sample that stays in view keeps its total.
    """
    if len(means) < 2 * _LEAST_VIEWS or (usual := float(np.median(means))) <= 0:
        return []
    excess = np.zeros(len(means))
    for window in (_NEAR_VIEWS, len(means) // 2 | 1):
        off = means - scipy.ndimage.median_filter(means, window, mode="mirror")
        noise = max(1.5 * np.median(abs(off)), np.median(abs(np.diff(means))))
        excess = np.maximum(
            excess, off * (off > max(_BLOCKED * usual, _BLOCKED_DEVIATIONS * noise))
        )
    runs = [range(s.start, s.stop) for (s,) in scipy.ndimage.find_objects(_labels(excess > 0))]

    def is_sudden(run: range) -> bool:
        ends = (run[0], run[0] - 1), (run[-1], run[-1] + 1)
        rises = [means[end] - means[beside] for end, beside in ends if 0 <= beside < len(means)]
        return bool(max(rises) > _SUDDEN * np.median(excess[run.start : run.stop]))

    return list(filter(is_sudden, runs))


def blocked_pixels(view: Floats, clear_views: Sequence[Floats]) -> NDArray[np.bool_]:
    """Return the pixels of a view that are much darker than in the nearest clear ones."""
    reach = 2 * round(_MOVES * view.shape[1]) + 1

    def smoothed(plane: Floats) -> Floats:
        bridge_gaps(plane := plane.copy())
        return np.asarray(scipy.ndimage.uniform_filter(plane, 3))

    darkest = np.maximum.reduce([smoothed(each) for each in clear_views])
    limit = scipy.ndimage.maximum_filter1d(darkest, reach) + _FAINTEST_BLOCK * darkest.max()
    return np.asarray(scipy.ndimage.maximum_filter(smoothed(view) > limit, (3, reach)))


def _labels(is_marked: NDArray[np.bool_]) -> NDArray[np.int_]:
    return np.asarray(scipy.ndimage.label(is_marked)[0])


def _scatter(values: Doubles) -> float:
    return float(np.quantile(abs(values - np.median(values)), 0.7))
