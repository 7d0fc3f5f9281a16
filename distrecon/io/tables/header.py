"""Instruments' text headers, which have lines of `name=value` below `[section]` titles."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes, listing
from distrecon.io.tables.table import COMMENT, as_number
from distrecon.io.tables.text import read_text

_SECTION = re.compile(r"\s*\[(.*)\]\s*([;#].*)?")
_TRAILING_COMMENT = re.compile(r"\s+(;|#|//).*")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECIMAL_POINT = re.compile(r"[+-]?\d+\.\d+")


class Header:
    """The fields in some sections of a header. Letter case and spaces in names do not count."""

    def __init__(self, path: Path, sections: Collection[str], notes: Notes) -> None:
        self.path, self._fields = path, defaultdict[str, list[str]](list)
        is_wanted = True
        for line in read_text(path, notes).split("\n"):
            name, equals, value = line.partition("=")
            if title := _SECTION.fullmatch(line):
                is_wanted = _plain(title[1]) in map(_plain, sections)
            elif is_wanted and equals and not COMMENT.match(line):
                self._fields[_plain(name)].append(re.sub(r'^"(.*)"$', r"\1", value.strip()))

    def text(self, name: str) -> str:
        """Return a field's value, which is empty if the field is missing."""
        values = list(dict.fromkeys(self._fields.get(_plain(name), [""])))
        if len(values) > 1:
            raise InputError(
                f"{self.path}: {name} is given more than once, as {listing(map(repr, values))}. "
                "Keep one of these lines."
            )
        return values[0]

    def optional(self, name: str) -> float | None:
        """Return a field's number, if it is given. The decimal mark may be a point or a comma."""
        if not (text := _TRAILING_COMMENT.sub("", self.text(name))):
            return None
        if (value := as_number(text)) is None:
            raise InputError(f"{self.path}: {name} is {text!r:.60}. Write a plain number there.")
        others = (each for values in self._fields.values() for each in values)
        if _THOUSANDS.fullmatch(text) and any(map(_DECIMAL_POINT.fullmatch, others)):
            raise InputError(
                f"{self.path}: {name} is {text}, but other numbers have decimal points, so its "
                "comma may separate thousands. Write it without a comma."
            )
        return value

    def number(self, name: str) -> float:
        """Return the number in a field that must be given."""
        if (value := self.optional(name)) is None:
            raise InputError(
                f"{self.path}: {name} is missing, so the file may be truncated. Copy it again, or "
                "add that line."
            )
        return value

    def positive(self, name: str) -> float:
        """Return the number in a field that must be given, and be above zero."""
        if (value := self.number(name)) <= 0:
            raise InputError(f"{self.path}: {name} is {value:g}. Write a number above zero there.")
        return value

    def count(self, name: str) -> int:
        """Return the whole number in a field that must be given, and be above zero."""
        if not (value := self.positive(name)).is_integer():
            raise InputError(f"{self.path}: {name} is {value:g}. Write a whole number there.")
        return int(value)


def _plain(name: str) -> str:
    return re.sub(r"\s", "", name).lower().replace("\N{MICRO SIGN}", "u")
