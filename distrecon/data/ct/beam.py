"""What a scan's metadata says of its beam: the pixel's size, and whether the rays are parallel."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from distrecon.data.readers.hdf5_tree import Tree
from distrecon.errors import InputError
from distrecon.feedback import Notes, Unsaid

_MICROMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
}
_PIXEL_KEYS = (  # those at the sample come first
    "sample/x_pixel_size",
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
    "instrument/detector/x_pixel_size",
)
_PLAUSIBLE_PIXEL_UM = 1e-3, 1e4

_DIVERGENT = re.compile(r"(?<![a-z])(cone|fan)([\s_-]?(beam|flat|vec)|(?![a-z]))|cbct")
_DESCRIBES_BEAM = re.compile(r"geometry|beam|type|mode|technique")
_SOURCE_DISTANCE = re.compile(
    r"source[/_].*dist|dist.*source|(source|src)_?(to)?_?(obj|sample|origin|axis|det)"
    r"|(^|/)(sod|sdd|dso|dsd)(_[a-z]+)?$"
)
_LAB_SCANNERS = ("*.xtekct", "*.pca", "*.txrm")  # Nikon, GE and Zeiss describe cone beams in these
_MOST_FAN_DEG = 2.0
_MOST_MAGNIFICATION = 1.1
_LAB_DISTANCE_UM = 3e6


def pixel_size_um(tree: Tree, root: str, notes: Notes) -> float | None:
    """Return the pixel's size, if the file gives a plausible one with its unit."""
    for key in (f"{root}/{name}" for name in _PIXEL_KEYS):
        if (value := _size(tree, key)) is None:
            continue
        size, (least, most) = _in_um(tree, key), _PLAUSIBLE_PIXEL_UM
        if size is not None and least <= size <= most:
            return size
        notes.add(
            f"Passed over the pixel size {value:g} in {key}: its unit is missing or unlikely."
        )
    return None


def refuse_cone_beam(tree: Tree, root: str, notes: Notes, columns: int | None = None) -> None:
    """Refuse a file that names a divergent beam, or whose source is near enough to make one."""
    keys = [key for key in tree.listing.shapes if key.startswith(root + "/")]
    groups = {str(group) for key in keys for group in PurePosixPath(key).parents}
    for key in (*sorted(groups), *keys):
        fields = {name: tree.text(key, name) for name in tree.attributes(key)}
        for name, text in {**fields, PurePosixPath(key).name: tree.text(key)}.items():
            if _DESCRIBES_BEAM.search(name.lower()) and _DIVERGENT.search(text):
                raise _unsupported(f"{tree.path}: {key} says {text!r:.40}")
    pixel_um = pixel_size_um(tree, root, Unsaid())
    for key in keys:
        if not _SOURCE_DISTANCE.search(key.lower()) or (given := _size(tree, key)) is None:
            continue
        source_um, detector = _in_um(tree, key), f"{root}/instrument/detector/distance"
        behind = _size(tree, detector) if source_um is None else _in_um(tree, detector)
        magnifies = 1 + (behind or 0) / (source_um or given) > _MOST_MAGNIFICATION
        if source_um and pixel_um and columns:
            near = math.degrees(columns * pixel_um / source_um) > _MOST_FAN_DEG
        elif source_um:
            near = source_um < _LAB_DISTANCE_UM
        else:  # a synchrotron's file may give its source's distance too, but under NeXus's name
            near = PurePosixPath(key).name != "distance"
        if near or magnifies:
            unit = tree.text(key, "units")
            raise _unsupported(f"{tree.path}: {key} is only {f'{given:g} {unit}'.strip()}")
        if source_um is None:
            notes.add(f"{key} is {given:g}, without a unit. The beam is taken to be parallel.")


def refuse_cone_keys(keys: Mapping[str, Any], where: str) -> None:
    """Refuse a scan.toml that describes a divergent beam."""
    for key, value in keys.items():
        name, text = str(key).lower(), value.lower() if isinstance(value, str) else ""
        named = _DESCRIBES_BEAM.search(name) and _DIVERGENT.search(text)
        if named or _DIVERGENT.search(name) or _SOURCE_DISTANCE.search(name):
            raise _unsupported(f"{where}: it has {key} = {value!r:.40}")


def refuse_cone_sidecars(folders: Iterable[Path]) -> None:
    """Refuse frames that lie beside a laboratory scanner's own description."""
    for path in (p for folder in folders for name in _LAB_SCANNERS for p in folder.glob(name)):
        raise _unsupported(f"{path}: this lies beside the frames, and is a laboratory scanner's")


def _unsupported(finding: str) -> InputError:
    return InputError(
        f"{finding}. Cone-beam and fan-beam scans are not supported, and would come out wrong as "
        "parallel ones. Use a tool for that geometry, such as ASTRA, CIL or TIGRE."
    )


def _size(tree: Tree, key: str) -> float | None:
    """Return a length's magnitude. Zero, NaN and text are placeholders."""
    values = tree.numbers(key)
    size = 0.0 if values is None else abs(float(values[0]))
    return size if size and np.isfinite(size) else None


def _in_um(tree: Tree, key: str) -> float | None:
    unit = tree.text(key, "units") or tree.text(key, "unit") or key.rpartition("_")[2]
    size, scale = _size(tree, key), _MICROMETRES.get(unit.removesuffix("s"))
    return size * scale if size and scale else None
