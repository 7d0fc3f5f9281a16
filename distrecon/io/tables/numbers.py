"""A table of plain numbers, whose columns are known by their order."""

from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.tables.table import COMMENT, DELIMITERS, RULE, as_number, split_cells
from distrecon.io.tables.text import read_text


def read_numbers(path: Path, width: int, notes: Notes) -> list[list[float]]:
    """Return the rows of so many numbers, and pass over comments, a title and a header."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, notes).split("\n"), start=1):
        if COMMENT.match(line) or RULE.fullmatch(line):
            continue
        splits = (split_cells(line.partition(" #")[0], delimiter) for delimiter in DELIMITERS)
        values = max(([*map(as_number, filter(None, cells))] for cells in splits), key=_known)
        if len(values) == _known(values) == width:
            rows.append([value or 0.0 for value in values])
        elif rows or _known(values) > len(values) / 2:
            raise InputError(
                f"{path}, line {number}: there are {_known(values)} numbers in {len(values)} "
                f"cells. Write {width} numbers on each line, and nothing else."
            )
    return rows


def _known(values: list[float | None]) -> int:
    return sum(value is not None for value in values)
