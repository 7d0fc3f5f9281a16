"""From a scan's description of its files to the files themselves."""

import functools
import glob
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io import inputs, signatures, stores
from distrecon.io.names import form_of, in_order, natural_key
from distrecon.io.outputs.kinds import VOLUME
from distrecon.io.readers import ARCHIVES, READERS, UNREAD, reader_for, unread_format

_ENDINGS = "|".join(re.escape(ending) for ending in (*READERS, *UNREAD))
_NAMED_ARRAY = re.compile(rf"(.*(?:{_ENDINGS})):(.+)", re.IGNORECASE)


def split_name(description: str) -> tuple[str, str | None]:
    """Split 'file.h5:/path' into the file and the array's name."""
    match = _NAMED_ARRAY.fullmatch(description)
    return (match[1], match[2]) if match else (description, None)


def resolve(folder: Path, written: str) -> Path:
    """Return the path that a scan file means, also if it was written on Windows."""
    path = folder / written
    path = path if path.exists() else folder / _portable(written)
    if not path.is_dir() or reader_for(path):
        inputs.record(path)
    return path


def _portable(written: str) -> Path:
    path = Path(written.replace("\\", "/"))
    return path.expanduser() if path.parts[:1] == ("~",) else path


def find_files(
    folder: Path, pattern: str, notes: Notes, taken: Collection[Path] = ()
) -> list[Path]:
    """Return the files of a path, a folder or a glob, sorted by the numbers in their names.

    A glob passes over hidden files, files of other formats than most, distrecon's own results and
    those in `taken`.
    """
    path = resolve(folder, pattern)
    if path.exists() and reader_for(path):
        return [path]
    if path.is_file():
        raise unread_format(path)
    matches = list(path.glob("[!.]*")) if path.is_dir() else _glob(folder, pattern)
    matches = [p for p in matches if not _is_result(p)]
    files = in_order(_of_one_series([p for p in matches if reader_for(p) and p not in taken]))
    if not files:
        if matches and all(p in taken for p in matches):
            raise InputError(
                f"{path}: another key of the scan names these files already. Narrow its pattern."
            )
        others = [p for p in matches if p.is_file() and p not in taken]
        known = [p for p in others if p.suffix.lower() in (*UNREAD, *ARCHIVES)]
        if unread := known or ([] if path.is_dir() else others):
            raise unread_format(min(unread))
        near = next(parent for parent in (path, *path.absolute().parents) if parent.is_dir())
        raise InputError(
            f"{path}: no such file of frames. {near} holds "
            f"{listing(sorted(entry.name for entry in near.iterdir()))}. "
            "Paths are relative to the scan file."
        )
    if strays := sorted(p.name for p in set(matches).difference(files, taken)):
        notes.add(f"Passed over {counted(len(strays), 'stray file')}: {listing(strays)}.")
    if files != sorted(files, key=natural_key):
        notes.add(
            "The numbers in the files' names are read with their signs and decimals, so the files "
            f"run from {files[0].name} to {files[-1].name}."
        )
    for file in files:
        inputs.record(file)
    return files


def _of_one_series(files: list[Path]) -> list[Path]:
    """Return the files of the commonest format, and any others that continue their series."""
    readers = {file: reader_for(file) for file in files}
    usual = max(READERS.values(), key=Counter(readers.values()).__getitem__)
    series = [file for file in files if readers[file] is usual]
    forms, stems = {form_of(file) for file in series}, {file.with_suffix("") for file in series}
    return series + [f for f in files if f.with_suffix("") not in stems and form_of(f) in forms]


def _is_result(path: Path) -> bool:
    """Return whether this is a volume, or what goes with one, written into the frames' folder."""
    if path.name.endswith(stores.WORK_SUFFIX):
        return True
    if path.is_dir():
        return stores.kind_of(str(path)) is not None
    if path.name.endswith(tuple(f".{ending}" for ending in VOLUME.companions)):
        return signatures.is_ours(str(path))
    return reader_for(path) is not None and signatures.is_export(path)


def _glob(folder: Path, pattern: str) -> list[Path]:
    """Match a pattern's ending in any case, and .tif and .tiff alike."""
    written = _portable(pattern)
    if (folder / written.parent).is_dir():  # then brackets in its name are not a pattern
        folder, written = folder / written.parent, Path(written.name)
    reader = READERS.get(written.suffix.lower())
    loose = str(written.with_suffix(".*") if reader else written)
    forms = {unicodedata.normalize(form, loose) for form in ("NFC", "NFD")}  # macOS splits accents
    search = functools.partial(glob.glob, root_dir=folder, recursive=True)  # skips hidden files
    found = {folder / name for form in forms for name in search(form)}
    ending = written.suffix.lower()[:4]
    return [path for path in found if not reader or path.suffix.lower()[:4] == ending]
