"""Open what the public functions take as input, with the modality that it belongs to."""

import contextlib
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes, SilentNotes
from distrecon.io import stores
from distrecon.io.dataset import Dataset, open_dataset
from distrecon.io.files import split_name
from distrecon.io.frame_set import FrameSet
from distrecon.io.inputs import Inputs, recording
from distrecon.io.readers import ARCHIVES, UNREAD, is_hdf5, reader_for, unread_format
from distrecon.io.scan import Scan
from distrecon.io.tables.text import read_text
from distrecon.modalities import MODALITIES
from distrecon.validation import nearest

Location = str | Path
"""A local path, or for a dataset or a volume also an fsspec URL."""
Source = Location | Mapping[str, Any]
"""A dataset, a beamline file, a scan.toml, or a mapping like that with arrays in place of files."""


def name_of(source: Source) -> str:
    """Return what messages and records call a source."""
    return (
        stores.normalise(source) if isinstance(source, str | os.PathLike) else "(given in Python)"
    )


def open_source(source: Source, notes: Notes) -> FrameSet:
    """Check all of a dataset or a scan that can be checked without reading its pixels."""
    if not isinstance(source, Mapping | str | os.PathLike):
        raise InputError(
            f"The source is of type {type(source).__name__}, which does not describe a scan. Give "
            "a path, or put the frames into a dict with the keys of a scan.toml, such as "
            '{"modality": "ct", "frames": frames, "angles_deg": angles}.'
        )
    if not isinstance(source, Mapping):
        source = stores.normalise(source)
        if stores.is_url(source) or stores.kind_of(source):
            readers = {name: each.read_geometry for name, each in MODALITIES.items()}
            return open_dataset(source, readers)
    try:
        return _open_scan(source, notes)
    except OSError as error:  # a folder that may not be listed, or a name that is too long
        raise InputError(f"{error.filename}: {error.strerror}. Check the path.") from None


def open_source_or_geometry(source: Source, notes: Notes) -> FrameSet:
    """Do the same, but also take keys that have `frame_shape` in place of `frames`."""
    described = source
    if isinstance(source, str | os.PathLike) and not stores.is_url(str(source)):
        path = Path(stores.normalise(source))
        path = path / "scan.toml" if path.is_dir() else path
        if path.suffix == ".toml" and path.is_file():
            described = _read_toml(path, SilentNotes())
    if not (isinstance(described, Mapping) and "frame_shape" in described):
        return open_source(source, notes)
    keys, where, folder = _keys(source if isinstance(source, Mapping) else str(path), notes)
    if not (open_geometry := MODALITIES[keys["modality"]].open_geometry) or "frames" in keys:
        raise InputError(f"{where}: this scan cannot take frame_shape. Give only frames.")
    return open_geometry(keys, where, folder, notes)


def files_behind(source: str) -> Inputs:
    """Return what a source reads, as far as it still opens. A dataset's own source counts too."""
    with recording() as inputs, contextlib.suppress(InputError):
        if isinstance(frames := open_source(source, SilentNotes()), Dataset):
            open_source(frames.contents.source, SilentNotes())
    return inputs


def _open_scan(source: str | Mapping[str, Any], notes: Notes) -> Scan:
    if not isinstance(source, Mapping):
        for each in MODALITIES.values():
            if scan := each.open_file(source, notes):
                return scan
    keys, where, folder = _keys(source, notes)
    return MODALITIES[keys["modality"]].open_scan(keys, where, folder, notes)


def _keys(source: str | Mapping[str, Any], notes: Notes) -> tuple[dict[str, Any], str, Path]:
    """Return a scan's keys with a known modality, their origin, and the folder of their paths."""
    if isinstance(source, Mapping):
        keys, where, folder = source, "The scan", Path.cwd()
    else:
        path = _scan_file(source)
        keys, where, folder = _read_toml(path, notes), str(path), path.parent
    if "modality" not in keys:
        raise InputError(
            f"{where}: modality is missing. Add it; choose from {', '.join(MODALITIES)}."
        )
    modality = str(keys["modality"]).strip().lower()
    if modality not in MODALITIES:
        for each in MODALITIES.values():
            each.refuse_variant(modality, where)
        raise InputError(
            f"{where}: modality {modality!r} is not supported; {nearest(modality, MODALITIES)}"
        )
    return {**keys, "modality": modality}, where, folder


def _scan_file(location: str) -> Path:
    path = Path(location if Path(location).exists() else split_name(location)[0])
    if (path / "scan.toml").is_file():
        return path / "scan.toml"
    if not path.exists():
        raise InputError(f"{location}: there is no such file or dataset. Check the path.")
    if path.suffix.lower() in ARCHIVES:
        raise InputError(f"{location}: this is an archive. Unpack it, and then give a scan.toml.")
    if path.is_file() and path.suffix.lower() in UNREAD:
        raise unread_format(path)
    if path.is_dir() or reader_for(path):
        raise InputError(
            f"{location}: this does not describe a scan. {_remedy(path, Path(location))}"
        )
    return path


def _remedy(path: Path, frames: Path) -> str:
    """Say how to describe a folder or a file of frames, and point to any description near it."""
    near = [file for file in sorted(path.glob("*")) if file.suffix == ".toml" or is_hdf5(file)]
    near += [file for folder in path.parents[:2] if (file := folder / "scan.toml").is_file()]
    tilts = [
        file
        for ending in (".rawtlt", ".tlt")
        if (file := Path(f"{path.parent / path.stem}{ending}")).is_file()
    ]
    angles = json.dumps(tilts[0].name) if tilts else "{ start = 0, stop = 180, step = 1 }"
    name = json.dumps(str(frames.relative_to(path.parent)), ensure_ascii=False)
    return (
        (
            f"Give a scan.toml or a beamline file, such as {near[0]}, or write one"
            if near
            else "Write a scan.toml"
        )
        + f' in {path.parent}, and give that. For CT it needs three lines: modality = "ct", '
        f"frames = {name}, and the scan's angles, such as angles_deg = {angles}. "
        f"`distrecon simulate` writes an example for each of {', '.join(MODALITIES)}."
    )


def _read_toml(path: Path, notes: Notes) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, notes))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Write key = value, with decimal points, "
            'straight "quotes" around text, and / in paths.'
        ) from None
