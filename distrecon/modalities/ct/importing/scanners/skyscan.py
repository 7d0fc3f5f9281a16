"""Bruker SkyScan scans: a .log file, and numbered TIFF files among the other pictures beside it."""

import contextlib
import glob
import math
import re
from pathlib import Path

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, SilentNotes
from distrecon.io.stack import Stack
from distrecon.io.tables.header import Header
from distrecon.io.tables.text import read_text
from distrecon.modalities.ct.importing.scanners.cone import Pixel, cone_keys
from distrecon.modalities.ct.importing.scanners.projections import numbered_files, open_projections
from distrecon.modalities.ct.importing.scanners.records import Keys, ScannerScan, has_angles

_MARK = re.compile(r"^\s*(object to source|scanner\s*=\s*skyscan)", re.IGNORECASE | re.MULTILINE)
_SIGNS = {"CC": 1, "CCW": 1, "CW": -1}
_IMAGE_PIXEL, _CAMERA_PIXEL = "Image Pixel Size (um)", "Camera Pixel Size (um)"
_MOST_MISMATCH = 0.2  # in real logs, the two pixel sizes disagree by up to 8%


def is_log(path: Path) -> bool:
    """Return whether this is a log that a SkyScan scanner has written."""
    with contextlib.suppress(InputError):  # any other log
        return path.suffix.lower() == ".log" and bool(_MARK.search(read_text(path, SilentNotes())))
    return False


def is_side_log(path: Path) -> bool:
    """Return whether this is a reconstruction's log, or one after which no TIFF file is named."""
    numbered = path.parent.glob(f"{glob.escape(path.stem)}[0-9]*.[tT][iI][fF]*")
    return path.suffix.lower() == ".log" and (
        path.stem.lower().endswith("_rec") or not any(numbered)
    )


def read_scan(path: Path, given: Keys, notes: Notes) -> ScannerScan:
    """Read the part of a log that describes the acquisition."""
    header = Header(path, ["System", "Acquisition"], notes)
    orbit = header.text("Scanning Trajectory") or "ROUND"
    if orbit.upper() != "ROUND" and not {"feed_mm", "vectors"} & given.keys():
        raise InputError(
            f"{path}: Scanning Trajectory is {orbit!r:.20}, and only a round one is read from this "
            "file. For a helix, give feed_mm in a scan.toml that names this file as its frames."
        )
    distances = dict.fromkeys(("Object to Source (mm)", "Camera to Source (mm)"), header.number)
    camera_um = _camera_pixel_um(header)
    if camera_um and not header.text(_IMAGE_PIXEL):
        pixel = Pixel(camera_um, is_at_axis=False)
    else:
        pixel = Pixel(header.positive(_IMAGE_PIXEL), is_at_axis=True)
    keys = dict(cone_keys(path, distances, pixel, given))
    if not {"pixel_um", "detector_pixel_um"} & given.keys():
        _compare_pixels(path, keys.get("detector_pixel_um"), camera_um, notes)
    keys["frames"] = frames = _projections(header, notes)
    if not has_angles(given):
        keys["angles_deg"] = _step_deg(header) * np.arange(len(frames))
    is_corrected = header.text("Flat Field Correction").upper() != "OFF"
    if is_corrected and (level := header.optional("Reference Intensity")):
        keys["flats"] = level
    if (line := header.optional("Optical Axis (line)")) is not None:
        keys["centre_row"] = frames.shape[1] - 0.5 - line  # lines count from the bottom edge
    if (parts := header.optional("Number of connected scans") or 1) > 1:
        notes.add(
            f"The sample was scanned in {parts:g} parts, which are not joined. This is the part "
            f"that begins with {frames.paths[0].name}. Each other part has a log of its own."
        )
    return ScannerScan(keys)


def _projections(header: Header, notes: Notes) -> Stack:
    count, folder = header.count("Number of Files"), header.path.parent
    prefix = header.text("Filename Prefix") or header.path.stem
    files = numbered_files(folder, prefix, int(header.optional("Filename Index Length") or 0))
    first = int(0 not in files and count in files)
    if len(files) == count - 1 == max(files, default=0) + 1 and _counts_one_more(header, prefix):
        notes.add(f"{header.path.name} counts {count:,} files, one of which is no projection.")
        count -= 1
    numbers, fields = range(first, first + count), ("Number of Rows", "Number of Columns")
    return open_projections(header, files, folder / prefix, numbers, fields, notes)


def _counts_one_more(header: Header, prefix: str) -> bool:
    """Return whether Number of Files includes a picture named arc, as the model 1172's does."""
    names = {path.name.lower() for path in header.path.parent.glob("*")}
    has_arc = any(f"{prefix.lower()}{ending}" in names for ending in ("_arc.tif", "arc.tif"))
    return has_arc or "1172" in header.text("Scanner")


def _step_deg(header: Header) -> float:
    if (direction := header.text("Rotation Direction").upper() or "CC") not in _SIGNS:
        raise InputError(f"{header.path}: Rotation Direction is {direction!r:.20}. Write CC or CW.")
    return _SIGNS[direction] * header.number("Rotation Step (deg)")


def _camera_pixel_um(header: Header) -> float | None:
    """Return the size of a binned pixel on the camera, if the log gives it."""
    binning = header.text("Camera binning") or "1x1"
    if not (match := re.fullmatch(r"(\d+)(\s*[x×]\s*\1)?", binning, re.IGNORECASE)):
        raise InputError(
            f"{header.path}: Camera binning is {binning!r:.20}, and only square pixels are read "
            "from this file. Describe the scan by vectors in a scan.toml, with a pattern as its "
            "frames."
        )
    size_um = header.optional(_CAMERA_PIXEL)
    return size_um and size_um * int(match[1])


def _compare_pixels(
    path: Path, used_um: float | None, camera_um: float | None, notes: Notes
) -> None:
    if used_um and camera_um and not math.isclose(used_um, camera_um, rel_tol=_MOST_MISMATCH):
        message = (
            f"{path.name} contradicts itself. By {_IMAGE_PIXEL} and the distances, a pixel is "
            f"{used_um:.4g} µm wide on the camera, and that is used. By {_CAMERA_PIXEL} and the "
            f"binning, it is {camera_um:.4g} µm. Give the right one as detector_pixel_um."
        )
        notes.doubt(Doubt("geometry", message))
