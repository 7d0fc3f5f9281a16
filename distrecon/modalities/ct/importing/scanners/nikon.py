"""Nikon (X-Tek) scans: an .xtekct header, numbered TIFF files and perhaps a list of angles."""

import math
from pathlib import Path, PureWindowsPath

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.stack import Stack
from distrecon.io.tables.angle_log import read_angle_log
from distrecon.io.tables.header import Header
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.scanners.cone import Pixel, cone_keys
from distrecon.modalities.ct.importing.scanners.projections import numbered_files, open_projections
from distrecon.modalities.ct.importing.scanners.records import Keys, ScannerScan, has_angles


def is_header(path: Path) -> bool:
    """Return whether a file's ending is that of Nikon's headers."""
    return path.suffix.lower() == ".xtekct"


def read_scan(path: Path, given: Keys, notes: Notes) -> ScannerScan:
    """Read a header, with the signs of the Core Imaging Library's NikonDataReader."""
    header = Header(path, ["XTekCT"], notes)
    if (unit := header.text("Units") or "mm").lower() != "mm":
        raise InputError(
            f"{path}: Units is {unit!r:.20}, and only mm is read. Convert its distances and the "
            "detector's pixel size to millimetres, and write Units=mm."
        )
    pixel_mm = header.positive("DetectorPixelSizeX")
    if not math.isclose(height := header.positive("DetectorPixelSizeY"), pixel_mm, rel_tol=1e-3):
        raise InputError(
            f"{path}: the detector's pixels are {pixel_mm:g} mm wide and {height:g} mm high. Only "
            "square ones are read from this file. Describe the scan by vectors in a scan.toml, "
            "with a pattern as its frames."
        )
    distances = dict.fromkeys(("SrcToObject", "SrcToDetector"), header.number)
    keys = dict(cone_keys(path, distances, Pixel(1000 * pixel_mm, is_at_axis=False), given))
    name = header.text("Name") or path.stem
    keys["frames"] = frames = _projections(header, name, notes)
    if not has_angles(given):
        keys["angles_deg"] = _angles(header, name, len(frames), notes)
    if level := header.optional("WhiteLevel"):
        keys["flats"] = level
    if offset_mm := header.optional("DetectorOffsetY"):
        keys["centre_row"] = (frames.shape[1] - 1) / 2 + offset_mm / pixel_mm
    if tilt_deg := header.optional("ObjectTilt"):
        keys["lamino_deg"] = tilt_deg
    return ScannerScan(keys)


def _projections(header: Header, name: str, notes: Notes) -> Stack:
    count, home = header.count("Projections"), header.path.parent
    separator = header.text("InputSeparator") or "_"
    # The folder is often given by its whole path on the scanner's computer.
    written = PureWindowsPath(header.text("InputFolderName"))
    folders = home / (written.name if written.anchor else written.as_posix()), home
    places = [(folder, stem + separator) for folder in folders for stem in (name, header.path.stem)]
    found = ((place, files) for place in places if (files := numbered_files(*place)))
    (folder, prefix), files = next(found, (places[0], {}))
    first = 0 if 0 in files else 1
    step_deg = abs(header.optional("AngularStep") or 0)
    is_full_turn = abs(count * step_deg - 360) < step_deg / 2
    if is_full_turn and len(files) == count + 1 and (last := files.pop(first + count, None)):
        notes.add(f"Passed over {last.name}, which follows the last projection of the turn.")
    numbers, fields = range(first, first + count), ("DetectorPixelsY", "DetectorPixelsX")
    return open_projections(header, files, folder / prefix, numbers, fields, notes)


def _angles(header: Header, name: str, count: int, notes: Notes) -> Angles:
    """Return the angles of a list beside the header, or else its own even steps."""
    beside = {path.name.lower(): path for path in header.path.parent.glob("*")}
    stems = name.lower(), header.path.stem.lower(), ""
    names = [stem + ending for ending in ("_ctdata.txt", ".ang") for stem in stems]
    if (path := next((beside[each] for each in names if each in beside), None)) is None:
        start_deg = header.optional("InitialAngle") or 0.0
        return start_deg + header.number("AngularStep") * np.arange(count, dtype=np.float64)
    angles = np.array(read_angle_log(path, notes))
    if len(angles) not in (count, count + 1):  # the stage may return to its start
        raise InputError(
            f"{path}: it has {counted(len(angles), 'angle')}, but {header.path.name} lists "
            f"{counted(count, 'projection')}. Copy it again, or move it away to use even steps."
        )
    angles, note = angles[:count], f"The angles are the first {count:,} in {path.name}."
    # An .ang file counts against the header's direction.
    if count > 1 and np.median(np.diff(angles)) * (header.optional("AngularStep") or 1) < 0:
        angles, note = -angles, f"{note} They were negated, to turn as AngularStep does."
    notes.add(note)
    return angles
