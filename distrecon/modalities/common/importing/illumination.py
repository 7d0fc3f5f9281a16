"""Give each frame its LED, from a table, a board's layout or an array."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io.files import resolve
from distrecon.io.names import in_order, natural_key, numbering_of
from distrecon.io.readers import READERS
from distrecon.io.stack import Stack, as_array
from distrecon.io.tables.table import read_table
from distrecon.io.tables.units import unit_in
from distrecon.modalities.common.importing.board import Board
from distrecon.validation import Number, Record

_FILE_COLUMNS = ("file", "filename", "file_name")


class _Columns(Record):
    """The table of LEDs, when it is written in the scan file itself."""

    na_row: list[Number]
    na_col: list[Number]
    file: list[str] | None = None


def read_leds(
    illumination: object, where: str, folder: Path, notes: Notes
) -> tuple[NDArray[np.float64], list[str] | None, str]:
    """Return (na_row, na_col) for each LED, their files' names if any, and where they stand."""
    files = None
    where = f"{where}: illumination"
    if isinstance(illumination, str | Path):
        path = resolve(folder, str(illumination))
        where = str(path)
        leds, files = _from_file(path, notes)
    elif isinstance(illumination, Mapping) and not {"na_row", "na_col"}.isdisjoint(illumination):
        leds, files = _from_columns(_Columns.checked(illumination, where), where)
    elif isinstance(illumination, Mapping):
        leds = Board.checked(illumination, where).directions()
    else:
        leds = _from_array(illumination, where)
    return leds, files, where


def match_leds(
    illumination: object, frames: Stack, where: str, folder: Path, notes: Notes
) -> NDArray[np.float64]:
    """Return (na_row, na_col) for each of the frames."""
    leds, files, where = read_leds(illumination, where, folder, notes)
    if files is not None and len(frames.paths) > 1:
        return leds[_rows_by_name(files, frames, where)]
    if len(leds) != len(frames):
        turned = len(frames.paths) == 1 and len(leds) in frames.frame_shape
        fix = "Set frame_axis to the axis of the frames." if turned else "Each frame needs one LED."
        evidence = "".join(f"{each} " for each in frames.remarks) + str(numbering_of(frames.names))
        raise InputError(
            f"{where}: there are {counted(len(leds), 'LED')}, but {frames.where} has "
            f"{counted(len(frames), 'frame')} of shape {frames.frame_shape}. {evidence}{fix}"
        )
    if files is not None:
        _check_order_of_stack(files, frames, where, notes)
    return leds


def _check_order_of_stack(files: Sequence[str], frames: Stack, where: str, notes: Notes) -> None:
    """Refuse a table whose file names are out of order, because one stack could follow either."""
    if len(files) == 1:
        return
    names = list(files)
    if names not in (sorted(names), sorted(names, key=natural_key), in_order(names)):
        raise InputError(
            f"{where}: the table names files out of their order, but {frames.where} is one stack. "
            "Remove the file column, and list the LEDs in the order of the stack's frames."
        )
    notes.add("The frames are one stack, so they follow the table's rows, and not its file names.")


def _from_file(path: Path, notes: Notes) -> tuple[NDArray[np.float64], list[str] | None]:
    rows = read_table(path, ("na_row", "na_col"), notes)
    for row in rows:
        units = (
            row.units.get("na_row"),
            row.units.get("na_col"),
            row.cells.get("unit"),
            row.cells.get("units"),
        )
        if unit := next((unit for unit in units if unit and unit_in(f"({unit})")), None):
            raise InputError(
                f"{path}: it gives the LEDs in {unit!r}, but na_row and na_col are numerical "
                "apertures, which have no unit. Write the sine of each LED's angle in air and "
                "remove the unit, or describe the board in a section [illumination]."
            )
    leds = np.array([(row.number("na_row"), row.number("na_col")) for row in rows])
    columns = {name for row in rows for name, cell in row.cells.items() if cell}
    endings = tuple(READERS)
    file_like = [name for name, cell in rows[0].cells.items() if cell.lower().endswith(endings)]
    named = next((name for name in (*_FILE_COLUMNS, *file_like) if name in columns), None)
    if unused := sorted(columns - {"na_row", "na_col", named or "", ""}):
        notes.add(f"{path.name}: passed over {counted(len(unused), 'column')}: {listing(unused)}.")
    return leds, [row.cells.get(named, "") for row in rows] if named else None


def _from_columns(table: _Columns, where: str) -> tuple[NDArray[np.float64], list[str] | None]:
    lengths = {key: len(column) for key, column in table if column is not None}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"{where}: the lists differ in length, {lengths}. Each LED needs all its values."
        )
    return np.transpose([table.na_row, table.na_col]), table.file


def _from_array(value: object, where: str) -> NDArray[np.float64]:
    try:
        leds = as_array(value).astype(np.float64)
    except (TypeError, ValueError):
        leds = np.empty(0)
    if leds.ndim != 2 or leds.shape[1] != 2:
        raise InputError(
            f"{where}: give a table's file name, a board's layout, or an array with one "
            "(na_row, na_col) for each frame."
        )
    return leds


def _rows_by_name(files: Sequence[str], frames: Stack, where: str) -> list[int]:
    """Return each frame's row in the table. Names match in any case, and without their folder."""
    if len(frames.paths) != len(frames):
        raise InputError(
            f"{where}: the table names files, but the {len(frames.paths)} files hold {len(frames)} "
            "frames. Remove the file column, and list the LEDs in the frames' order."
        )
    depth = 1 + (len({path.name for path in frames.paths}) < len(frames))  # one folder for each LED
    listed = [_key(name, depth) for name in files]
    present = [_key(str(path), depth) for path in frames.paths]
    rows, known, uses = {key: row for row, key in enumerate(listed)}, set(present), Counter(listed)
    mismatches = {
        "Missing": [
            name or "(no name)" for name, key in zip(files, listed, strict=True) if key not in known
        ],
        "Not in the table": [
            p.name for p, key in zip(frames.paths, present, strict=True) if key not in rows
        ],
        "Listed twice": [files[rows[key]] for key, count in uses.items() if count > 1],
    }
    if any(mismatches.values()) or len(files) != len(frames):
        raise InputError(
            f"{where}: there are {counted(len(files), 'LED')}, and {frames.where} has "
            f"{counted(len(frames), 'frame')}. "
            + "".join(f"{kind}: {listing(names)}. " for kind, names in mismatches.items() if names)
            + "Each frame needs one row."
        )
    return [rows[key] for key in present]


def _key(name: str, depth: int) -> str:
    path = "/".join(PureWindowsPath(name).parts[-depth:])  # splits at both kinds of slash
    return re.sub(r"\.tiff?$", "", unicodedata.normalize("NFC", path).casefold())
