"""How a set of angles, in degrees, covers the circle. They may repeat, and come in any order."""

import numpy as np
from numpy.typing import NDArray

Angles = NDArray[np.float64]

_WEDGE = 4.0  # a gap is a wedge if it is this many times the mean of the others
_WIDEST_STEP_DEG = 60.0
_DECIMALS = 6  # angles that agree to here are the same


def gaps(angles: Angles, period: float) -> tuple[Angles, NDArray[np.intp]]:
    """Return the gap after each distinct angle, and each angle's place among those."""
    distinct, places = np.unique((angles % period).round(_DECIMALS) % period, return_inverse=True)
    return np.diff(distinct, append=distinct[0] + period), places


def missing_wedge_deg(angles: Angles) -> float:
    """Return how much of a half turn is left out, beyond the usual step."""
    after = gaps(angles, 180)[0]
    return float(after.max() - _step(after)) if _has_wedge(after) else 0.0


def covers_full_turn(angles: Angles) -> bool:
    """Return whether the angles go all the way round, or most of it."""
    return bool(gaps(angles, 360)[0].max() <= _WIDEST_STEP_DEG)


def shares_rad(angles: Angles, period: float) -> Angles:
    """Return the arc that each view stands for. Repeats share theirs.

    No view fills a wedge of a half turn. In a full turn, those directions are not all unseen.
    """
    after, places = gaps(angles, period)
    if period < 360 and _has_wedge(after):
        after = np.minimum(after, _WEDGE * _step(after))
    arcs = (after + np.roll(after, 1)) / 2 / np.bincount(places)
    return np.radians(arcs[places])


def _step(after: Angles) -> float:
    """Return the usual gap, weighted by length so that near repeats do not count."""
    others = np.sort(after)[:-1]
    return float(others @ others / others.sum()) if len(others) else 1.0


def _has_wedge(after: Angles) -> bool:
    return bool(after.max() > min(_WEDGE * _step(after), _WIDEST_STEP_DEG))
