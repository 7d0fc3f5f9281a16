"""A list whose lines each begin with a running number and a value, as scanners log their angles."""

import re
from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.tables.table import COMMENT, DELIMITERS, RULE, as_number, join_units, split_cells
from distrecon.io.tables.text import read_text
from distrecon.io.tables.units import claim_to_angles, names_another_quantity


def read_angle_log(path: Path, notes: Notes) -> list[float]:
    """Return the values of the lines that are numbered from 0 or 1.

    Further columns are ignored. So are titles above the list, and single lines of numbers in them.
    """
    rows: list[tuple[int, float, float]] = []
    title = ""
    for number, line in enumerate(read_text(path, notes).split("\n"), start=1):
        if COMMENT.match(line) or RULE.fullmatch(line):
            continue
        if pair := _pair(line.partition(" #")[0].replace(":", " ", 1)):
            rows.append((number, *pair))
        elif len(rows) <= 1:
            rows, title = [], line
        else:
            raise InputError(
                f"{path}, line {number}: {line!r:.60} is not a projection's number and its angle. "
                "Correct that line, or remove it."
            )
    names = re.split(r"[\s,;|]+", join_units(title).strip())
    if len(names) > 1 and names_another_quantity(names[1]) and not claim_to_angles(names[1]):
        raise InputError(f"{path}: its second column is {names[1]!r:.60}. Put the angles there.")
    for expected, (number, index, _) in enumerate(rows, start=int(bool(rows and rows[0][1]))):
        if index != expected:
            raise InputError(
                f"{path}, line {number}: this is projection {index:g}, where {expected} is due. "
                "List each projection once, in order."
            )
    return [value for *_, value in rows]


def _pair(line: str) -> tuple[float, float] | None:
    # Between spaces, an empty cell would pass unnoticed.
    for delimiter in "\t" if "\t" in line.strip() else DELIMITERS:
        match [as_number(cell) for cell in split_cells(line.strip(), delimiter)]:
            case [float(index), float(value), *_]:
                return index, value
    return None
