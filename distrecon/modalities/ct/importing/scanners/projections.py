"""The numbered TIFF files that go with a scanner's header."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io.stack import Stack, stack_of_files
from distrecon.io.tables.header import Header


def numbered_files(folder: Path, prefix: str, digits: int | None = None) -> dict[int, Path]:
    """Return the TIFF files whose names are the prefix and a number, by rising number."""
    number = rf"\d{{{digits}}}" if digits else r"\d+"
    form = re.compile(rf"{re.escape(_composed(prefix))}({number})\.tiff?", re.IGNORECASE)
    found: dict[int, Path] = {}
    for path in sorted(folder.glob("*")):
        if (match := form.fullmatch(_composed(path.name))) and (
            other := found.setdefault(int(match[1]), path)
        ) != path:
            raise InputError(f"{path}: it has the same number as {other.name}. Move one away.")
    return dict(sorted(found.items()))


def open_projections(
    header: Header,
    files: Mapping[int, Path],
    place: Path,
    numbers: range,
    shape_fields: tuple[str, str],
    notes: Notes,
) -> Stack:
    """Open the files with these numbers, and refuse any that are missing, extra or of another size.

    `place` is their path up to the number. The fields give the numbers of rows and of columns.
    """
    expected = f"{header.path}: it lists {counted(len(numbers), 'projection')}"
    if not files:
        raise InputError(
            f"{expected}, but there is no TIFF file named {place} and a number. Put them there."
        )
    if len(files) != len(numbers) or any(number not in numbers for number in files):
        missing = [number for number in numbers[: 2 * len(files) + 10] if number not in files]
        extra = [path.name for number, path in files.items() if number not in numbers]
        faults = [f"The numbers {listing(missing)} are missing; put them back."] * bool(missing)
        faults += [f"It does not list {listing(extra)}; move those away."] * bool(extra)
        raise InputError(
            f"{expected}, and there are {len(files):,} named {place.name} and a number. "
            f"{' '.join(faults)} To use the files as they are, describe them in a scan.toml, with "
            "a pattern as its frames."
        )
    frames = stack_of_files(list(files.values()), notes)
    rows, columns = map(header.count, shape_fields)
    if frames.shape != (len(files), rows, columns):
        raise InputError(
            f"{header.path}: it gives {counted(len(files), 'frame')} of {rows:,} rows and "
            f"{columns:,} columns, but {frames.paths[0].name} and the others hold {len(frames):,} "
            f"of {frames.shape[1]:,} rows and {frames.shape[2]:,} columns. If they were binned or "
            "cropped, describe them in a scan.toml, with a pattern as its frames."
        )
    return frames


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)  # macOS splits accents
