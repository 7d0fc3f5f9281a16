"""Tell the scanners' files from others, and choose their reader."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.feedback import Notes, listing
from distrecon.io import inputs
from distrecon.modalities.ct.importing.scanners import nikon, skyscan, tilt_series, zeiss
from distrecon.modalities.ct.importing.scanners.records import Keys, ScannerScan


class _Format(NamedTuple):
    name: str
    recognises: Callable[[Path], bool]
    read: Callable[[Path, Keys, Notes], ScannerScan]


_FORMATS = (
    _Format("a Nikon scan", nikon.is_header, nikon.read_scan),
    _Format("a Bruker SkyScan scan", skyscan.is_log, skyscan.read_scan),
    _Format("a Zeiss Xradia scan", zeiss.is_scan, zeiss.read_scan),
    _Format("a tilt series", tilt_series.has_angle_file, tilt_series.read_scan),
)


def description_of(path: Path) -> Path | None:
    """Return the scanner's file that this is, or the only one that this folder holds."""
    found = _descriptions(path)
    return found[0] if len(found) == 1 else None


def refuse_several_scans(path: Path) -> None:
    """Refuse a folder that holds more than one scanner's file."""
    if len(found := _descriptions(path)) > 1:
        raise InputError(
            f"{path}: this holds several scans, {listing(file.name for file in found)}. Give one "
            "of these files."
        )


def read_scanner_file(path: Path, given: Keys, notes: Notes) -> ScannerScan:
    """Read a file that `description_of` has returned. The keys in `given` overrule its own."""
    kind = _format_of(path)
    assert kind is not None
    inputs.record(path)
    notes.add(f"{path.name} is read as {kind.name}.")
    keys, shifts = kind.read(path, given, notes)
    overruled = set[str]()
    if given.get("values", "counts") != "counts":
        overruled |= {"flats"}
    if "vectors" in given:
        overruled |= {"centre_row", "lamino_deg", "pixel_um"}
    if "source_to_axis_mm" not in keys:
        overruled |= {"centre_row"}
    return ScannerScan({key: keys[key] for key in keys.keys() - overruled} | dict(given), shifts)


def _descriptions(path: Path) -> list[Path]:
    files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
    found = [file for file in files if _format_of(file)]
    # SkyScan also writes logs for a reconstruction, and for a whole set of scans.
    return [file for file in found if not skyscan.is_side_log(file)] or found


def _format_of(path: Path) -> _Format | None:
    return next((each for each in _FORMATS if each.recognises(path) and path.is_file()), None)
