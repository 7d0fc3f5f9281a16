"""Open a scan.toml, a mapping with the same keys, or a beamline file."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.dataset import Scan
from distrecon.io.files import split_name
from distrecon.io.readers import is_hdf5, reader_for
from distrecon.io.tables.text import read_text
from distrecon.modalities.ct.importing.beam_metadata import refuse_cone_keys
from distrecon.modalities.ct.importing.keys import open_beamline_scan, open_ct_scan
from distrecon.modalities.idt.importing.scan import open_idt_scan
from distrecon.modalities.odt.importing.keys import open_odt_scan
from distrecon.validation import nearest

MODALITIES: dict[str, Callable[[Mapping[str, Any], str, Path, Notes], Scan]] = {
    "idt": open_idt_scan,
    "ct": open_ct_scan,
    "odt": open_odt_scan,
}
"""open_scan(keys, where they come from, the folder that paths start in, notes)."""

_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".lzma", ".7z")


def open_scan(source: str | Mapping[str, Any], notes: Notes) -> Scan:
    """Check all of a scan that can be checked without reading its pixels."""
    try:
        return _open(source, notes)
    except OSError as error:  # a folder that may not be listed, or a name that is too long
        raise InputError(f"{error.filename}: {error.strerror}. Check the path.") from None


def _open(source: str | Mapping[str, Any], notes: Notes) -> Scan:
    if isinstance(source, Mapping):
        keys, where, folder = source, "The scan", Path.cwd()
    elif is_hdf5(path := Path(split_name(source)[0])) and path.is_file():
        return open_beamline_scan(source, notes)
    else:
        path = _scan_file(source)
        keys, where, folder = _read_toml(path, notes), str(path), path.parent
    if "modality" not in keys:
        raise InputError(
            f"{where}: modality is missing. Add it; choose from {', '.join(MODALITIES)}."
        )
    modality = str(keys["modality"]).strip().lower()
    if modality not in MODALITIES:
        refuse_cone_keys({"geometry": modality}, where)
        raise InputError(
            f"{where}: modality {modality!r} is not supported; {nearest(modality, MODALITIES)}"
        )
    return MODALITIES[modality]({**keys, "modality": modality}, where, folder, notes)


def _scan_file(location: str) -> Path:
    path = Path(location)
    if (path / "scan.toml").is_file():
        return path / "scan.toml"
    if not path.exists():
        raise InputError(f"{location}: there is no such file or dataset. Check the path.")
    if path.suffix.lower() in _ARCHIVES:
        raise InputError(f"{location}: this is an archive. Unpack it, and then give a scan.toml.")
    if path.is_dir() or reader_for(path):
        raise InputError(f"{location}: this does not describe a scan. {_remedy(path)}")
    return path


def _remedy(path: Path) -> str:
    """Point to a description within or near a folder or a frame, or else say how to write one."""
    near = [file for file in sorted(path.glob("*")) if file.suffix == ".toml" or is_hdf5(file)]
    near += [file for folder in path.parents[:2] if (file := folder / "scan.toml").is_file()]
    if near:
        return f"Give a scan.toml or a beamline file, such as {near[0]}."
    return (
        "Write a scan.toml that names the frames and describes the scan, and give that. "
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
