"""The numbers in the names of a series: their order, and the gaps between them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, TypeVar

from distrecon.feedback import listing

Name = TypeVar("Name", str, Path)
_Field = tuple[str, tuple[Decimal, ...]]
"""Some text, and the numbers that follow it."""

_ENDING = re.compile(r"\.[a-z]\w*$")
_NUMBER = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)*)")
_USUAL_SHARE = 0.7  # of the names that are alike, and of the steps that are equal, in a series


def natural_key(path: str | Path) -> tuple[list[str | int], str]:
    """Return a key that sorts the runs of digits in names by value, so that 2 comes before 10."""
    pieces = re.split(r"([0-9]+)", _stem(path))
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], Path(path).name


def in_order(names: Iterable[Name]) -> list[Name]:
    """Sort names by the numbers in them, with signs and decimals where the series has those."""
    plain = sorted(names, key=natural_key)
    fields, is_plain = _fields(plain)
    return (
        plain if is_plain else [plain[i] for i in sorted(range(len(plain)), key=fields.__getitem__)]
    )


def form_of(name: str | Path) -> str:
    """Return a name without its ending, and with a * in place of each number."""
    return _NUMBER.sub("*", _stem(name))


class Numbering(NamedTuple):
    """What is irregular in a series of names."""

    gaps: Sequence[str] = ()
    """The numbers that are left out, such as '40 to 45'."""
    strangers: Sequence[str] = ()
    """The names that are not of the series."""
    is_periodic: bool = False
    """Whether the gaps recur evenly, as for rounded angles, or for flats between the frames."""

    def __str__(self) -> str:
        """Return whole sentences that each end in a space, or nothing."""
        gaps = f"The numbers in the names skip {listing(self.gaps)}. "
        strangers = f"These are named unlike the others: {listing(self.strangers)}. "
        return gaps * bool(self.gaps) + strangers * bool(self.strangers)


def numbering_of(frames: Sequence[str]) -> Numbering:
    """Find what is irregular in the names of these frames, or of the files that they lie in."""
    names = list(dict.fromkeys(re.sub(r"\[\d+\]$", "", frame) for frame in frames))
    forms = [form_of(name) for name in names]
    usual, count = Counter(forms).most_common(1)[0] if forms else ("", 0)
    if count < max(3, _USUAL_SHARE * len(names)):
        return Numbering()
    strangers = [name for name, form in zip(names, forms, strict=True) if form != usual]
    series, _ = _fields([name for name, form in zip(names, forms, strict=True) if form == usual])
    rows = ([number for _, numbers in fields for number in numbers] for fields in series)
    counters = (sorted(c) for c in zip(*rows, strict=False) if len(set(c)) == count)
    found = [gaps for counter in counters if (gaps := _gaps(counter)) is not None]
    return min(found, key=lambda each: len(each.gaps), default=Numbering())._replace(
        strangers=strangers
    )


def _gaps(numbers: Sequence[Decimal]) -> Numbering | None:
    """Return the gaps in rising numbers, or None if they do not count in even steps."""
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    step, count = Counter(steps).most_common(1)[0]
    if count < _USUAL_SHARE * len(steps) or any(
        (each / step) != round(each / step) for each in steps
    ):
        return None
    places = [i for i, each in enumerate(steps) if each != step]
    ends = ((numbers[i] + step, numbers[i + 1] - step) for i in places)
    runs = [after - before for before, after in itertools.pairwise(places)]
    is_even = len(runs) > 1 and max(runs) - min(runs) <= 1 and len(set(steps)) == 2
    reaches_ends = is_even and max(places[0], len(steps) - 1 - places[-1]) <= max(runs)
    return Numbering([f"{a}" if a == b else f"{a} to {b}" for a, b in ends], (), reaches_ends)


def _stem(name: str | Path) -> str:
    return _ENDING.sub("", str(name).casefold())


def _fields(names: Sequence[str] | Sequence[Path]) -> tuple[list[list[_Field]], bool]:
    """Return each name's fields, and whether the series has neither signs nor decimals.

    A hyphen or a point is judged by all the names that have a number at the same place.
    """
    stems = [_stem(name).replace("\N{MINUS SIGN}", "-") for name in names]
    if any(re.search(r"--[0-9]", Path(stem).name) for stem in stems):  # a hyphen, then a sign
        stems = [re.sub(r"-(-?[0-9])", r"_\1", stem) for stem in stems]
    pieces = [_NUMBER.split(stem) for stem in stems]
    places = defaultdict[tuple[int, str], set[str]](set)
    for each in pieces:
        for i in range(1, len(each), 2):
            places[i, each[i - 1]].add(each[i])
    varied = {place: numbers for place, numbers in places.items() if len(numbers) > 1}
    signed = {place for place, numbers in varied.items() if _is_signed(*place, numbers)}
    decimal = {place for place, numbers in varied.items() if _is_decimal(place[1], numbers)}

    def field(i: int, text: str, number: str) -> _Field:
        sign = -1 if (i, text) in signed and number.startswith("-") else 1
        digits = number.lstrip("+-")
        parts = [digits] if (i, text) in decimal else digits.split(".")
        return text, tuple(sign * Decimal(part) for part in parts if part)

    padded = ([*each, ""] for each in pieces)
    fields = [[field(i, each[i - 1], each[i]) for i in range(1, len(each), 2)] for each in padded]
    return fields, not (signed or decimal)


def _is_signed(place: int, before: str, numbers: set[str]) -> bool:
    """Return whether hyphens are signs. In `scan-001` and in a date they only separate."""
    negative = [number for number in numbers if number.startswith("-")]
    if not negative or (place > 1 and not before):
        return False
    if len(negative) < len(numbers):
        return True
    sizes = sorted(int(number[1:]) for number in numbers if "." not in number)
    is_counter = len(sizes) == len(numbers) and sizes[-1] - sizes[0] < 1.5 * len(sizes)
    return before[-1:] in "_ =,(/" and not is_counter


def _is_decimal(before: str, numbers: set[str]) -> bool:
    """Return whether points are decimal. In `v1.2` and in `3.9, 3.10` they only separate."""
    wholes, _, fractions = zip(*(number.partition(".") for number in numbers), strict=True)
    if not any(fractions) or "." in "".join(fractions) or re.search(r"(?<![a-z])v$", before):
        return False
    if len({len(fraction) for fraction in fractions if fraction}) == 1:
        return True
    is_counter = any(len(fraction) > 1 and fraction.endswith("0") for fraction in fractions)
    return not is_counter and (len(set(wholes)) > 1 or int(wholes[0]) == 0)
