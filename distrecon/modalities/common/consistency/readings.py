"""Other ways to read a scan's angles, and whether one of them fits the frames."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.modalities.common.consistency.conditions import (
    Inconsistency,
    centre_of,
    conditions_for,
    inconsistency,
)
from distrecon.modalities.common.consistency.miniature import Miniature
from distrecon.modalities.common.consistency.neighbours import ends_as_it_began, find_break
from distrecon.modalities.common.rotation import Angles

LEAST_SHARE = 0.004
"""The least inconsistency for which a cause is sought."""
BANDS = 8

_BETTER, _FAR_BETTER = 0.2, 0.05  # of the inconsistency; a reading that leaves less explains it
_CLEAR, _GROSS = 0.03, 0.4  # inconsistencies; beyond the second, their size means little
_MOST_TURNS = 20
_USUAL_SPANS_DEG = 180, 360, 540, 720
_NEARLY_HALF_DEG, _CLOSED_DEG = 175, 300
_LEAST_CHANGE = 0.03  # of the span
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")


class Reading(NamedTuple):
    """An angle for each frame, and the words that complete "They fit if"."""

    angles: Angles
    description: str


def measure(scan: Miniature, angles: Angles) -> list[Inconsistency]:
    """Return the inconsistency under each condition, with these angles and their best centre."""
    scan = scan.with_angles(angles)
    return [inconsistency(scan, each) for each in conditions_for(scan, centre_of(scan))]


def worst_share(scan: Miniature, angles: Angles) -> float:
    """Return the largest inconsistency with these angles, or infinity if none can be measured."""
    return max((each.share for each in measure(scan, angles)), default=math.inf)


def best_reading(scan: Miniature, readings: Iterable[Reading | None]) -> Reading | None:
    """Return the reading that fits best, if it fits far better than the miniature's own angles."""
    given, best, least = measure(scan, scan.angles), None, math.inf
    for reading in filter(None, readings) if given else ():
        if not (found := measure(scan, reading.angles[scan.views])):
            continue
        # A reading that leaves no opposite views gains nothing by that, and is hard to refute.
        step = np.ptp(reading.angles) / len(reading.angles)
        is_weaker = np.ptp(reading.angles) < min(np.ptp(scan.angles), _NEARLY_HALF_DEG - step)
        before, least_share = (given[0], _CLEAR) if is_weaker else (max(given), LEAST_SHARE)
        is_better = max(found).share < _BETTER * min(before.share, _GROSS)
        is_better &= before.share >= least_share
        is_better &= not is_weaker or found[0].raw < _FAR_BETTER * before.raw
        if is_better and (raw := max(each.raw for each in found)) < least:
            best, least = reading, raw
    return best


def other_orders(angles: Angles, names: Sequence[str]) -> list[Reading]:
    """Return the other orders in which the frames with these names might have been taken."""
    found = [
        Reading(np.sort(angles), "they are in the order of rising angle"),
        *(
            Reading(
                angles[np.argsort(angles % turn, kind="stable")], f"they are sorted over {turn}°"
            )
            for turn in (180, 360)
            if np.ptp(angles) > 360 * _MOST_TURNS
        ),
    ]
    if (np.diff(angles) <= 0).all():  # to reverse them would only mirror the volume
        found.clear()
    numbers = [_NUMBER.findall(name) for name in names]
    if len(set(map(len, numbers))) == 1:
        for place, column in enumerate(np.array(numbers, float).reshape(len(names), -1).T, 1):
            if len(set(column)) == len(column):
                how = f"they were taken in the order of number {place} in their names"
                found.append(Reading(angles[column.argsort().argsort()], how))
    return [each for each in found if not np.array_equal(each.angles, angles)]


def other_span(scan: Miniature, angles: Angles) -> Reading | None:
    """Return all angles stretched to the span that fits the frames, if that is another one."""
    span, count = float(np.ptp(angles)), len(angles)
    least = _CLOSED_DEG * (span > _CLOSED_DEG and ends_as_it_began(scan))

    def stretched(spans: Iterable[float]) -> Iterator[Reading]:
        factors = [each / span for each in spans if abs(each / span - 1) > _LEAST_CHANGE]
        factors = [factor for factor in factors if factor * span > least]
        return (Reading(angles[0] + factor * (angles - angles[0]), "") for factor in factors)

    usual = [turn * end for turn in _USUAL_SPANS_DEG for end in (1, 1 - 1 / count)]
    usual += [span / 2, 2 * span, np.radians(span)]
    found = best_reading(scan, stretched(usual))
    # Opposite views alone cannot measure a span, and a break in the views can mimic a wrong one.
    if scan.is_in_view and not find_break(scan):
        others = np.geomspace(90, 400, 31)
        misfits = [(measure(scan, scan.angles * each / span), each) for each in others]
        near = min(((m[0].raw, each) for m, each in misfits if m), default=(0, span))[1]
        finer = best_reading(scan, stretched(near * np.linspace(0.975, 1.025, 11)))
        if finer and not (found and abs(np.ptp(found.angles) / np.ptp(finer.angles) - 1) < 0.02):
            found = best_reading(scan, (found, finer))
    return found


def needs_settling(angles: Angles, names: Sequence[str]) -> bool:
    """Return whether `settled_angles` has another reading to try."""
    return bool(np.ptp(angles) > 360 * _MOST_TURNS or other_orders(angles, names))


def settled_angles(
    scan: Miniature, angles: Angles, names: Sequence[str], where: str, notes: Notes
) -> Angles:
    """Return the angles in the one order that fits the frames. Refuse those in the wrong unit."""
    scan = scan.in_bands(BANDS)
    if (turns := np.ptp(angles) / 360) > _MOST_TURNS:
        as_given, as_degrees = (
            worst_share(scan, a) for a in (scan.angles, np.radians(scan.angles))
        )
        if as_degrees <= _BETTER * as_given < math.inf or as_degrees < LEAST_SHARE:
            raise InputError(
                f"{where}: as radians the angles span {turns:.0f} turns, so they look like "
                "degrees, and the frames fit them as such. Give them as angles_deg in a scan.toml."
            )
    found = best_reading(scan, other_orders(angles, names))
    if found is None or best_reading(scan, [other_span(scan, angles), found]) is not found:
        return angles
    notes.add(
        f"The frames do not fit their angles in the given order, but they do if {found.description}"
        f". So {(found.angles != angles).sum()} of them were given other angles from the list."
    )
    return found.angles
