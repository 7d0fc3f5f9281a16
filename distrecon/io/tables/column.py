"""One list of numbers from a text file: a column, a single line, or a named column of a table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.tables.table import BLANK, COMMENT, as_number, split_cells
from distrecon.io.tables.text import read_text

_TRAILING_COMMENT = re.compile(r"\s+(#|%|//).*")
_DECIMAL_COMMA = re.compile(r"[+\-\N{MINUS SIGN}]?\d+(,\d+)?(e[+-]?\d+)?°?", re.IGNORECASE)

_FILE = re.compile(r"\.[a-z][a-z0-9]{1,3}$", re.IGNORECASE)

_Line = tuple[int, str]


class Column(NamedTuple):
    """A list of numbers, with its heading and each one's file if the table gives those."""

    heading: str
    values: list[float]
    files: Sequence[str] = ()


def read_column(path: Path, wanted: re.Pattern[str], notes: Notes) -> Column:
    """Read a list of numbers. Among several columns, take the one whose heading has `wanted`."""
    heading, rows = "", list[_Line]()
    for number, line in enumerate(read_text(path, notes).split("\n"), start=1):
        if comment := COMMENT.match(line):  # numpy.savetxt writes its header as a comment
            if not rows and not wanted.search(heading.lower()):
                heading = line[comment.end() :]
        elif not BLANK.fullmatch(line):
            text = _TRAILING_COMMENT.sub("", line).strip().strip("[]").strip()
            if rows or _starts_the_numbers(text, bool(wanted.search(heading.lower()))):
                rows.append((number, text))
            else:
                heading = line
    if not rows:
        raise InputError(f"{path}: there are no numbers in it. Write one on each line.")
    delimiter = _delimiter(path, heading, rows)
    names = split_cells(heading, delimiter)
    table = [(number, split_cells(text, delimiter)) for number, text in rows]
    width = max(len(cells) for _, cells in table)
    if delimiter != " " and any(wanted.search(name.lower()) for name in names):
        width = max(width, len(names))  # its last columns may be empty
    if width == 1 or (len(table) == 1 and len(names) != width):
        cells = [(number, cell) for number, row in table for cell in row]
        return Column(heading.strip(), [_number(path, *each) for each in cells])
    found = [i for i, name in enumerate(names) if wanted.search(name.lower())]
    files = next((i for i, cell in enumerate(table[0][1]) if _FILE.search(cell)), None)
    if width == 2 and files is not None:
        found, names = [1 - files], names if len(names) == 2 else [heading] * 2
    if len(found) != 1 or len(names) != width:
        first = next(number for number, cells in table if len(cells) == width)
        raise InputError(
            f"{path}, line {first}: there are {width} columns, and it is not clear which to read. "
            "Write one number on each line, or add a header that calls one column angle."
        )
    padded = [(number, row + [""] * width) for number, row in table]
    values = [_number(path, number, row[found[0]]) for number, row in padded]
    file_names = [] if files is None else [row[files] for _, row in padded]
    return Column(names[found[0]], values, file_names)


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
