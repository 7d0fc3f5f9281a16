"""Find the frames that break the Born model, which needs an even, bright background."""

import itertools
import math
import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from distrecon.data.survey import Survey
from distrecon.physics.idt.geometry import IdtGeometry

DARK_FIELD = "dark-field"
DARK = "dark"
PARTLY_DARK = "partly dark"
BAD_PIXELS = "mostly saturated or invalid"
BAD_BACKGROUND = "without a usable background"

_NA_TOLERANCE = 1.02  # an LED this close to the pupil's edge is judged by its frame alone
_EDGE = 0.85  # of the objective's NA: from here on the pupil can shade a frame
_DIMMEST_AT_EDGE, _DIMMEST_INSIDE = 0.5, 0.15
_MOST_UNEVEN = 1.6  # ratio of a frame's brightest tile to its darkest, against the other frames
_TIMES_USUAL_UNEVENNESS = 3
_BACKGROUND_MISMATCH = 5  # a factor in brightness


def screen(geometry: IdtGeometry, surveys: Sequence[Survey], saturation: float) -> list[str | None]:
    """Return, for each frame, why it cannot be used, or None."""
    na = geometry.led_na
    levels = np.array([survey.level for survey in surveys])
    bad = np.array([survey.mostly_bad(saturation) for survey in surveys])
    reasons = np.full(len(na), None)

    def mark(faulty: NDArray[np.bool_], reason: str) -> NDArray[np.bool_]:
        """Give a reason to those that have none yet, and return the frames that are left."""
        reasons[faulty & ~reasons.astype(bool)] = reason
        return ~reasons.astype(bool)

    mark(na > _NA_TOLERANCE * geometry.objective_na, DARK_FIELD)
    mark(levels <= 0, DARK)
    if (left := mark(bad, BAD_PIXELS)).any():
        # A flat board's light falls off as cos⁴θ, which is no fault.
        falloff = np.maximum(1 - na**2, 0.01) ** 2
        expected = np.quantile(levels[left], 0.9) * falloff / falloff[left].max()
        dimmest = np.where(na > _EDGE * geometry.objective_na, _DIMMEST_AT_EDGE, _DIMMEST_INSIDE)
        left = mark(levels < dimmest * expected, DARK)
    if left.any():
        unevenness = _unevenness(surveys, inner := left & (na <= np.median(na[left]) + 1e-3))
        usual = np.quantile(unevenness[inner], 0.5, method="lower")
        mark(unevenness > max(np.log(_MOST_UNEVEN), _TIMES_USUAL_UNEVENNESS * usual), PARTLY_DARK)
    return list(reasons)


def screen_backgrounds(
    reasons: Sequence[str | None],
    surveys: Sequence[Survey],
    backgrounds: Sequence[Survey],
    saturation: float,
) -> list[str | None]:
    """Add the frames whose measured background is broken, or far too bright or dim for them."""
    reasons = list(reasons)
    ratios = {}
    for index, (frame, background) in enumerate(zip(surveys, itertools.cycle(backgrounds))):
        if reasons[index] is None:
            if background.level > 0 and not background.mostly_bad(saturation):
                ratios[index] = math.log(background.level / frame.level)
            else:
                reasons[index] = BAD_BACKGROUND
    if len(backgrounds) > 1 and ratios:
        usual = statistics.median_high(ratios.values())
        for index, ratio in ratios.items():
            if abs(ratio - usual) > math.log(_BACKGROUND_MISMATCH):
                reasons[index] = BAD_BACKGROUND
    return reasons


def _unevenness(surveys: Sequence[Survey], reference: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return the log range of each frame's tiles, less the pattern that the reference shares."""
    tiles = np.array([survey.tiles.ravel() for survey in surveys])
    # Tiles without a valid pixel say nothing of the light, and count as level with the rest.
    tiles = np.where(np.isnan(tiles), np.array([[survey.level] for survey in surveys]), tiles)
    logs = np.log(np.maximum(tiles, 1e-30))
    logs -= np.quantile(logs, 0.75, axis=1, keepdims=True)
    return np.ptp(logs - np.median(logs[reference], axis=0), axis=1)  # type: ignore[no-any-return]
