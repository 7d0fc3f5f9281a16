"""Zeiss Xradia scans, whose .txrm file holds the frames, the reference image and the geometry."""

from pathlib import Path
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes
from distrecon.io.read_errors import reading
from distrecon.io.readers.xradia import XradiaFile
from distrecon.io.stack import stack_of
from distrecon.modalities.ct.importing.scanners.cone import Pixel, cone_keys
from distrecon.modalities.ct.importing.scanners.records import Keys, ScannerScan, has_angles

_TOMOGRAPHY, _CONE_BEAM = 0, 1  # values of AcquisitionMode and of XrayGeometry
_TO_SOURCE, _TO_DETECTOR = "StoRADistance", "DtoRADistance"  # both from the axis
_STEADY = 0.005  # of a distance


def is_scan(path: Path) -> bool:
    """Return whether a file's ending is that of Zeiss's scans."""
    return path.suffix.lower() == ".txrm"


def read_scan(path: Path, given: Keys, notes: Notes) -> ScannerScan:
    """Read a scan, with the signs and units of the Core Imaging Library's ZEISSDataReader."""
    with reading(path):
        file = XradiaFile(path)
        keys: dict[str, Any] = {"frames": stack_of(path, file.frames()).report(notes)}
        if not has_angles(given):
            keys["angles_deg"] = _angles(file)
        if "flats" not in given and (references := file.references()):
            keys["flats"] = stack_of(path, references, label=f"{path.name}:reference")
        return ScannerScan({**keys, **_beam(file, given, notes)}, _shifts(file))


def _angles(file: XradiaFile) -> list[float]:
    mode, angles = file.whole("ImageInfo/AcquisitionMode"), file.series("ImageInfo/Angles")
    if angles is None or mode not in (None, _TOMOGRAPHY):
        cause = "it has no angles" if angles is None else f"its AcquisitionMode is {mode}"
        raise InputError(
            f"{file.path}: {cause}, so it is not a tomography. If it is one, give angles_deg in a "
            "scan.toml that names this file as its frames."
        )
    return list(angles.tolist())


def _beam(file: XradiaFile, given: Keys, notes: Notes) -> Keys:
    pixel_um = file.number("ImageInfo/PixelSize") or 0.0
    kind = file.whole("ImageInfo/XrayGeometry")
    is_cone = bool(file.number(f"ImageInfo/{_TO_SOURCE}")) if kind is None else kind == _CONE_BEAM
    if not is_cone and "geometry" not in given:
        notes.add(f"{file.path.name} does not record a cone beam, so the rays are parallel.")
        return {"geometry": "parallel", "pixel_um": pixel_um or None}
    if not (pixel_um > 0 or {"pixel_um", "detector_pixel_um", "vectors"} & given.keys()):
        raise InputError(
            f"{file.path}: it gives no PixelSize. Give pixel_um in a scan.toml that names this "
            "file as its frames."
        )

    def distance_mm(names: str) -> float:
        return sum(_distance_mm(file, name, notes) for name in names.split(" + "))

    distances = dict.fromkeys((_TO_SOURCE, f"{_TO_SOURCE} + {_TO_DETECTOR}"), distance_mm)
    return cone_keys(file.path, distances, Pixel(pixel_um, is_at_axis=True), given)


def _distance_mm(file: XradiaFile, name: str, notes: Notes) -> float:
    if (values := file.series(f"ImageInfo/{name}")) is None:
        raise InputError(
            f"{file.path}: it gives no {name}. Give source_to_axis_mm and source_to_detector_mm in "
            "a scan.toml that names this file as its frames."
        )
    sizes = abs(values)  # the source's is negative
    usual = float(np.median(sizes))
    message = (
        f"In {file.path.name}, {name} changes from {sizes.min():g} to {sizes.max():g} mm, but "
        f"{usual:g} mm is used for all views. To follow the change, give vectors."
    )
    if (
        np.ptp(sizes) > _STEADY * usual
        and (doubt := Doubt("geometry", message)) not in notes.doubts
    ):
        notes.doubt(doubt)
    return usual


def _shifts(file: XradiaFile) -> list[tuple[float, float]] | None:
    """Return where the sample lies in each frame. The file records the move that undoes this."""
    down, across = (file.series(f"Alignment/{axis}-Shifts") for axis in "YX")
    if down is None or across is None or not (down.any() or across.any()):
        return None
    return list(zip((-down).tolist(), (-across).tolist(), strict=True))
