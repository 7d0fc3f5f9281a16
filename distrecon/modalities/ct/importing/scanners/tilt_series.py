"""Electron tomography: an MRC stack, with its angles in a .rawtlt or .tlt file beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, counted
from distrecon.io.read_errors import reading
from distrecon.io.readers import READERS
from distrecon.io.readers.mrc import open_mrc, pixel_um_of
from distrecon.io.stack import Stack, stack_of_files
from distrecon.modalities.common.importing.angles import read_angles
from distrecon.modalities.common.importing.wrapping import unwrapping
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.scanners.records import Keys, ScannerScan, has_angles
from distrecon.modalities.ct.importing.scanners.tilt_frames import TiltFrames

_BY_HAND = "in a scan.toml that names this file as its frames"


def has_angle_file(path: Path) -> bool:
    """Return whether this is an MRC file with angles beside it."""
    return READERS.get(path.suffix.lower()) is open_mrc and _angle_file(path) is not None


def read_scan(path: Path, given: Keys, notes: Notes) -> ScannerScan:
    """Read a tilt series, and judge its contrast and its axis from some of its frames."""
    frames = stack_of_files([path], notes)
    keys: dict[str, Any] = {"frames": frames}
    if "vectors" in given or given.get("geometry", "parallel") != "parallel":
        return ScannerScan(keys)
    angles = None if has_angles(given) else _angles(path, len(frames), notes)
    with reading(path):
        keys |= {"angles_deg": angles, "pixel_um": pixel_um_of(path)}
    is_open = not {"values", "flats", "darks"} & given.keys()
    if is_open and (restore := unwrapping([frames], None, notes)):
        keys["frames"] = frames = restore(frames)
    some = TiltFrames.of(frames, angles)
    if is_open:
        keys |= _contrast(frames, some, notes)
    if "axis" not in given:
        keys["axis"] = _axis(some, notes)
    return ScannerScan(keys)


def _angle_file(path: Path) -> Path | None:
    """Return the stage's angles, or for an aligned stack those that the alignment has refined."""
    endings = (".tlt", ".rawtlt") if path.suffix.lower() == ".ali" else (".rawtlt", ".tlt")
    files = (path.with_suffix(case(each)) for each in endings for case in (str.lower, str.upper))
    return next((file for file in files if file.is_file()), None)


def _angles(path: Path, count: int, notes: Notes) -> Angles:
    file = _angle_file(path)
    assert file is not None
    angles = read_angles(file.name, "deg", str(file), file.parent, notes)
    if len(angles) != count:
        raise InputError(
            f"{file}: it has {counted(len(angles), 'angle')}, but {path.name} has "
            f"{counted(count, 'frame')}. Give one angle for each frame."
        )
    notes.add(f"The angles are those in {file.name}. Frames that are not yet aligned need --align.")
    return angles


def _contrast(frames: Stack, some: TiltFrames, notes: Notes) -> Keys:
    is_dark_field, is_clear, level = some.contrast()
    keys: Keys
    if is_dark_field:
        keys = {"values": "attenuation", "darks": level}
        finding = f"dark-field images, whose values above {level:.6g} are line integrals"
        other = 'values = "counts"'
    else:
        other = 'values = "attenuation", and the level of vacuum as darks,'
        if some.may_be_counts:
            keys = {"flats": level}
            finding = f"bright-field images, in which the open beam has {level:.6g} counts"
        else:
            keys = {
                "frames": frames.converted(np.negative),
                "values": "attenuation",
                "darks": -level,
            }
            finding = (
                f"rescaled bright-field images, whose values below {level:.6g} are line integrals"
            )
    message = f"The frames are taken for {finding}. If that is wrong, give {other} {_BY_HAND}."
    if is_clear:
        notes.add(message)
    else:
        notes.doubt(Doubt("pixel-values", f"No frame shows clear vacuum. {message}"))
    return keys


def _axis(some: TiltFrames, notes: Notes) -> str:
    is_horizontal = some.is_axis_horizontal()
    axis, other = ("horizontal", "vertical") if is_horizontal else ("vertical", "horizontal")
    finding = "is taken to be" if is_horizontal is None else "is found to be"
    notes.add(
        f'The tilt axis {finding} {axis} in the frames. If that is wrong, give axis = "{other}" '
        f"{_BY_HAND}."
    )
    return axis
