"""Tables of named columns, as people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.tables.text import read_text

DELIMITERS = ("\t", ";", ",", "|", " ")
COMMENT = re.compile(r"""\s*["']?(#|%|//)+""")
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+#(?!\d).*")  # but not the name "scan 2 #3.tif"
BLANK = re.compile(r"""[\s,;|"]*""")
RULE = re.compile(r"""[\s,;|"=_-]*""")
"""A line of dashes below a header."""
UNITS_LINE = re.compile(r"\s*(?:\w+ )?units?\s*[:=]\s*(.+?)[\s,;]*", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[(\[](.*)[)\]]$")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """One line of a table. Columns are named in lower case, with underscores."""

    where: str
    cells: dict[str, str]
    units: dict[str, str]
    """The unit of each column whose heading, or a line such as `unit: deg`, gives one."""

    def number(self, column: str) -> float:
        """Return a cell's value. The decimal mark may be a point or a comma."""
        cell = self.cells.get(column, "")
        if (value := as_number(cell)) is None:
            found = repr(cell) if cell else "empty"
            raise InputError(f"{self.where}: {column} is {found}. Write a plain number there.")
        return value


def as_number(cell: str) -> float | None:
    """Return a cell's value, if it is a finite number."""
    text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


@dataclass(frozen=True)
class _Header:
    delimiter: str
    columns: list[str]
    units: dict[str, str]


def read_table(path: Path, required: Collection[str], notes: Notes) -> list[Row]:
    """Read the rows below the header, which is the line that names every required column."""
    header: _Header | None = None
    commented = True  # numpy.savetxt writes its header as a comment
    rows: list[Row] = []
    units: dict[str, str] = {}
    for number, line in enumerate(read_text(path, notes).split("\n"), start=1):
        where = f"{path}, line {number}"
        comment = COMMENT.match(line)
        if not rows and (unit := UNITS_LINE.fullmatch(line, comment.end() if comment else 0)):
            units = dict.fromkeys(required, unit[1])
        elif comment:
            if commented and not rows:
                header = _as_header(line[comment.end() :], required, where) or header
        elif found := _as_header(line, required, where):
            header, commented = found, False
        elif header and not (BLANK if rows else RULE).fullmatch(line):
            rows.append(_as_row(line, header, units | header.units, where))
    if header is None:
        raise InputError(
            f"{path}: no line names the columns {' and '.join(required)}. Add such a header."
        )
    if not rows:
        raise InputError(f"{path}: there are no rows below the header. Add them.")
    return rows


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, without their quotes and without empty ones at its end."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    cells = [re.sub(r"^'(.*)'$", r"\1", cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def join_units(line: str) -> str:
    """Return a header without spaces before brackets, so that a unit stays with its name."""
    return re.sub(r"(?<=\w) +(?=[(\[])", "", line)


def _as_header(line: str, required: Collection[str], where: str) -> _Header | None:
    if not all(name.split("_")[-1] in line.lower() for name in required):
        return None
    for delimiter in DELIMITERS:
        cells = split_cells(join_units(line).lower(), delimiter)
        columns = [re.sub(r"[\s_-]+", "_", _IN_BRACKETS.sub("", c) or c) for c in cells]
        if all(name in columns for name in required):
            for name in filter(None, columns):
                if columns.count(name) > 1 and (name in required or cells.count(name) > 1):
                    raise InputError(f"{where}: two columns are called {name}. Remove one.")
            lined_up = delimiter == "\t" and "" in columns[1:]
            found = zip(columns, map(_IN_BRACKETS.search, cells), strict=True)
            units = {name: unit[1].strip() for name, unit in found if unit}
            return _Header(delimiter, list(filter(None, columns)) if lined_up else columns, units)
    return None


def _as_row(line: str, header: _Header, units: dict[str, str], where: str) -> Row:
    cells = split_cells(_TRAILING_COMMENT.sub("", line), header.delimiter)
    if header.delimiter == "\t" and len(cells) > len(header.columns):
        cells = list(filter(None, cells))  # lined up with extra tabs
    # Between spaces, an empty cell cannot be told from a short row.
    short = header.delimiter == " " and len(cells) < len(header.columns)
    if short or len(cells) > len(header.columns):
        raise InputError(
            f"{where}: {len(cells)} values stand under {len(header.columns)} columns. Use the "
            "header's separator, and put quotes around values that contain it."
        )
    return Row(where, dict(zip(header.columns, cells, strict=False)), units)
