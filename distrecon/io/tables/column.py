"""The angles in a text file: a column, a single line, or a named column of a table."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.feedback import Notes, listing
from distrecon.io.tables.table import (
    BLANK,
    COMMENT,
    RULE,
    UNITS_LINE,
    as_number,
    join_units,
    split_cells,
)
from distrecon.io.tables.text import read_text
from distrecon.io.tables.units import claim_to_angles, names_another_quantity, unit_in

_TRAILING_COMMENT = re.compile(r"\s+(#|%|//).*")
_DECIMAL_COMMA = re.compile(r"[+\-\N{MINUS SIGN}]?\d+(,\d+)?(e[+-]?\d+)?°?", re.IGNORECASE)

_FILE = re.compile(r"\.[a-z][a-z0-9]{1,3}$", re.IGNORECASE)
# What stands in place of a number is refused, and not passed over as a title or a comment.
_FAILED = re.compile(r"[+-]?(nan|inf)|#?n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_MISTYPED = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_UNIT_IN_A_NAME = re.compile(r"[_/]|angle|theta", re.IGNORECASE)

_Line = tuple[int, str]


class Column(NamedTuple):
    """A list of numbers, with its heading and each one's file if the table gives those."""

    heading: str
    """It includes any unit that is given below it, in a comment, or after the numbers."""
    values: list[float]
    files: Sequence[str] = ()


def read_column(path: Path, notes: Notes) -> Column:
    """Read a list of angles. Among several columns, take the one whose heading says so."""
    above, rows = _split_lines(read_text(path, notes))
    if not rows:
        raise InputError(f"{path}: there are no numbers in it. Write one on each line.")
    units = [match[1] for line in above if (match := UNITS_LINE.fullmatch(line))]
    above = [line for line in above if not UNITS_LINE.fullmatch(line)] or [""]
    delimiter = _delimiter(path, above[-1], rows)
    names = _names(above, delimiter)
    table = [(number, split_cells(text, delimiter)) for number, text in rows]
    width = max(len(cells) for _, cells in table)
    if delimiter != " " and any(map(claim_to_angles, names)):
        width = max(width, len(names))  # its last columns may be empty
    file_names = []
    if width == 1 or (len(table) == 1 and len(names) != width):
        heading = " ".join(_names(above, "\0"))
        cells = [(number, cell) for number, row in table for cell in row]
    else:
        files = next((i for i, cell in enumerate(table[0][1]) if _FILE.search(cell)), None)
        if (found := _choose(names, width, files)) is None:
            first = next(number for number, cells in table if len(cells) == width)
            called = f" ({listing(names)})" if len(names) == width else ""
            raise InputError(
                f"{path}, line {first}: there are {width} columns{called}, and it is not clear "
                "which holds the angles. Write one number on each line, or a header that names "
                "each column and calls one of them angle."
            )
        padded = [(number, row + [""] * width) for number, row in table]
        heading = names[found] if len(names) == width else above[-1]
        cells = [(number, row[found]) for number, row in padded]
        file_names = [] if files is None else [row[files] for _, row in padded]
    units += ["°"] * cells[0][1].endswith("°")
    if units and not unit_in(heading):
        heading = f"{heading} ({units[0]})"
    return Column(heading.strip(), [_number(path, *each) for each in cells], file_names)


def _split_lines(text: str) -> tuple[list[str], list[_Line]]:
    """Return the lines above the numbers, up to the header and its units, and the rows."""
    above, rows, has_header = list[str](), list[_Line](), False
    for number, line in enumerate(text.split("\n"), start=1):
        is_faulty = _FAILED.fullmatch(line.strip()) or (has_header and _MISTYPED.fullmatch(line))
        if comment := not is_faulty and COMMENT.match(line):  # numpy.savetxt's header is a comment
            line = line[comment.end() :].strip()
            if (
                rows
                or not line
                or (has_header and not (UNITS_LINE.fullmatch(line) or _is_units(line)))
            ):
                continue
        elif (BLANK if rows else RULE).fullmatch(line):
            continue
        else:
            row = _TRAILING_COMMENT.sub("", line).strip().strip("[]").strip()
            if rows or is_faulty or _starts_the_numbers(row, has_header):
                rows.append((number, row))
                continue
        above.append(line)
        is_header = any(map(claim_to_angles, re.split(r"[,;|\t ]", join_units(line))))
        has_header = is_header or (has_header and bool(comment or _is_units(line)))
    return above, rows


def _is_units(line: str) -> bool:
    """Return whether a line holds only units, such as `s, deg`."""
    words = [word for word in re.split(r"""[\s,;|()\[\]"']+""", line) if word]
    is_unit = [unit_in(f"({word})") and not _UNIT_IN_A_NAME.search(word) for word in words]
    return any(is_unit) and all(unit or len(w) < 4 for unit, w in zip(is_unit, words, strict=True))


def _names(above: list[str], delimiter: str) -> list[str]:
    """Return the columns' headings. A row of units below them is added in brackets."""
    names = split_cells(join_units(above[-1]) if not _is_units(above[-1]) else above[-1], delimiter)
    if len(above) > 1 and _is_units(above[-1]):
        units, upper = names, split_cells(above[-2], delimiter)
        if len(upper) == len(units) or (len(upper) > len(units) and delimiter != " "):
            pairs = itertools.zip_longest(upper, units, fillvalue="")
            return [f"{name} ({unit.strip('()[]')})" for name, unit in pairs]
    return names


def _choose(names: list[str], width: int, files: int | None) -> int | None:
    """Return the one column that holds the angles, if that is clear."""
    if width == 2 and files is not None:
        return None if len(names) == 2 and names_another_quantity(names[1 - files]) else 1 - files
    claims = [claim_to_angles(name) for name in names] if len(names) == width else [0]
    return claims.index(best) if (best := max(claims)) and claims.count(best) == 1 else None


def _starts_the_numbers(text: str, below_a_header: bool) -> bool:
    """Return whether a line is the first row of numbers, and not a title.

    A row may also hold a file's name or, below a header, any text.
    """
    cells = [cell for cell in re.split(r"""[\s,;|"']+""", text) if cell]
    words = [cell for cell in cells if _value(cell) is None]
    in_a_table = below_a_header and bool(re.search(r"[,;|\t]", text))
    return len(words) < len(cells) and (in_a_table or all(re.search(r"\d", w) for w in words))


def _delimiter(path: Path, heading: str, rows: list[_Line]) -> str:
    for delimiter in "\t;|":
        if any(delimiter in text for _, text in rows):
            return delimiter
    words = [word.strip("\"'") for _, text in rows for word in text.split()]
    if not any("," in word for word in words):
        return " "
    if not all(_DECIMAL_COMMA.fullmatch(word) for word in words):
        return ","
    if len(words) > len(rows):
        return " "
    if len(split_cells(heading, ",")) == 2 and all("," in word for word in words):
        return ","
    wholes, parts = zip(*(word.partition(",")[::2] for word in words), strict=True)
    counts = (tuple(str(i + first) for i in range(len(rows))) for first in (0, 1))
    if wholes in counts and len(set(parts)) > 1 and all(parts):
        raise InputError(
            f"{path}, line {rows[1][0]}: {rows[1][1]!r} may be one number or two. Write decimal "
            "points, or add the header index,angle."
        )
    return " "


def _value(cell: str) -> float | None:
    return as_number(cell.removesuffix("°").strip())


def _number(path: Path, line: int, cell: str) -> float:
    if (value := _value(cell)) is None:
        raise InputError(
            f"{path}, line {line}: {cell!r:.60} is no number. Write a plain one there."
        )
    return value
