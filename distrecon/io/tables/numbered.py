"""A list whose lines each begin with a running number and a value, as scanners log their angles."""

from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.tables.table import COMMENT, DELIMITERS, RULE, as_number, split_cells
from distrecon.io.tables.text import read_text


def read_numbered(path: Path, notes: Notes) -> list[float]:
    """Return the values of the lines that are numbered from 0 or 1.

    Further columns are ignored. So are titles above the list, and single lines of numbers in them.
    """
    rows: list[tuple[int, float, float]] = []
    for number, line in enumerate(read_text(path, notes).split("\n"), start=1):
        if COMMENT.match(line) or RULE.fullmatch(line):
            continue
        if pair := _pair(line.partition(" #")[0].replace(":", " ", 1)):
            rows.append((number, *pair))
        elif len(rows) <= 1:
            rows.clear()
        else:
            raise InputError(
                f"{path}, line {number}: {line!r:.60} is not a projection's number and its angle. "
                "Correct that line, or remove it."
            )
    for expected, (number, index, _) in enumerate(rows, start=int(bool(rows and rows[0][1]))):
        if index != expected:
            raise InputError(
                f"{path}, line {number}: this is projection {index:g}, where {expected} is due. "
                "List each projection once, in order."
            )
    return [value for *_, value in rows]


def _pair(line: str) -> tuple[float, float] | None:
    for delimiter in DELIMITERS:
        match [as_number(cell) for cell in split_cells(line.strip(), delimiter)]:
            case [float(index), float(value), *_]:
                return index, value
    return None
