"""What a scan's metadata says of its beam: the pixel's size, and whether the rays are parallel."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, SilentNotes
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.io.tables.text import read_text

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
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
    "instrument/detector/x_pixel_size",
)
_CAMERA_PIXEL_KEYS = (
    "measurement/instrument/detector/pixel_size_x",
    "measurement/instrument/detector/x_pixel_size",
)
_PLAUSIBLE_PIXEL_UM = 1e-3, 1e4

_DIVERGENT = re.compile(r"(?<![a-z])(cone|fan)([\s_-]?(beam|flat|vec)|(?![a-z]))|cbct")
_DESCRIBES_BEAM = re.compile(r"geometry|beam|type|mode|technique")
_SOURCE_DISTANCE = re.compile(
    r"source[/_].*(dist|z_translation)|dist.*source|(source|src)_?(to)?_?(obj|sample|origin|axis|det)"
    r"|(^|/)(sod|sdd|dso|dsd)(_[a-z]+)?$"
)
_DETECTOR_DISTANCE = re.compile(r"detector.*dist|dist.*detector")
_LAB_SCANNERS = (".xtekct", ".pca", ".txrm")  # Nikon, GE and Zeiss describe cone beams in these
_MOST_FAN_DEG = 2.0
_MOST_MAGNIFICATION = 1.1
_SLIGHT = 0.02
_LAB_DISTANCE_UM = 2e6
_FAR_IN_ANY_UNIT = 1e4


def pixel_size_um(tree: Hdf5Tree, root: str, notes: Notes) -> float | None:
    """Return the pixel's size, if the file gives a plausible one with its unit."""
    for key in (f"{root}/{name}" for name in _PIXEL_KEYS):
        if (value := _size(tree, key)) is None:
            continue
        size, (least, most) = _in_um(tree, key), _PLAUSIBLE_PIXEL_UM
        if size is not None and least <= size <= most:
            height = _in_um(tree, key.replace("/x_", "/y_").replace("size_x", "size_y")) or size
            if abs(height / size - 1) > 0.01:
                notes.add(
                    f"The pixels are {height:g} µm tall, but are taken to be {size:g} µm square."
                )
            return size
        notes.add(
            f"Passed over the pixel size {value:g} in {key}: its unit is missing or unlikely."
        )
    if any(_size(tree, f"{root}/{name}") for name in _CAMERA_PIXEL_KEYS):
        notes.add("The file gives only the camera's pixel size. Give pixel_um in a scan.toml.")
    return None


def refuse_cone_beam(tree: Hdf5Tree, root: str, notes: Notes, columns: int) -> None:
    """Refuse a file that names a divergent beam, or whose source is near enough to make one."""
    keys = list(tree.within(root).shapes)
    groups = {str(group) for key in keys for group in PurePosixPath(key).parents}
    for key in (*sorted(groups), *keys):
        fields = {name: tree.text(key, name) for name in tree.attributes(key)}
        for name, text in {**fields, PurePosixPath(key).name: tree.text(key)}.items():
            if _names_a_divergent_beam(name.lower(), text):
                raise _unsupported(f"{tree.path}: {key} says {text!r:.40}")
    given = {key: size for key in keys if (size := _size(tree, key))}
    sources = [key for key in given if _SOURCE_DISTANCE.search(key.lower())]
    detectors = [k for k in given if _DETECTOR_DISTANCE.search(k.lower()) and k not in sources]
    pixel_um = pixel_size_um(tree, root, SilentNotes())
    for key in sources:
        if (source_um := _in_um(tree, key)) is None:
            # A synchrotron's file may give its source's distance too, but under NeXus's name.
            named = PurePosixPath(key).name == "distance" or given[key] >= _FAR_IN_ANY_UNIT
            behind = max((given[other] for other in detectors), default=0)
            near = not named or behind / given[key] > _MOST_MAGNIFICATION - 1
        else:
            fan_deg = math.degrees(columns * (pixel_um or 0) / source_um)
            near = source_um < _LAB_DISTANCE_UM or fan_deg > _MOST_FAN_DEG
        if near:
            distance = f"{given[key]:g} {tree.text(key, 'units')}".strip()
            raise _unsupported(f"{tree.path}: the source is near, for {key} is {distance}")
        if source_um is None:
            notes.add(f"{key} is {given[key]:g}, without a unit. The beam is taken to be parallel.")
        elif any((_in_um(tree, other) or 0) / source_um > _SLIGHT for other in detectors):
            notes.add(
                "The beam is nearly parallel, but magnifies. Check the pixel's size at the sample."
            )


def refuse_cone_keys(keys: Mapping[str, Any], where: str) -> None:
    """Refuse a scan.toml that describes a divergent beam."""
    for key, value in keys.items():
        name, text = str(key).lower(), value.lower() if isinstance(value, str) else ""
        named = _names_a_divergent_beam(name, text) or _DIVERGENT.search(name)
        if named or _SOURCE_DISTANCE.search(name):
            raise _unsupported(f"{where}: it has {key} = {value!r:.40}")
        if isinstance(value, Mapping):
            refuse_cone_keys(value, where)


def refuse_cone_sidecars(folders: Iterable[Path]) -> None:
    """Refuse frames that lie beside a laboratory scanner's own description."""
    for path in (path for folder in folders for path in folder.iterdir()):
        ending = path.suffix.lower()
        if ending in _LAB_SCANNERS or (ending == ".log" and _is_skyscan_log(path)):
            raise _unsupported(
                f"{path}: this lies beside the frames, and is a laboratory scanner's"
            )


def _is_skyscan_log(path: Path) -> bool:
    with contextlib.suppress(InputError):  # any other log
        return "object to source" in read_text(path, SilentNotes()).lower()
    return False


def _names_a_divergent_beam(name: str, text: str) -> bool:
    says = _DESCRIBES_BEAM.search(name) and _DIVERGENT.search(text)
    return bool(says and "cool" not in name)


def _unsupported(finding: str) -> InputError:
    return InputError(
        f"{finding}. Cone-beam and fan-beam scans are not supported, and would come out wrong as "
        "parallel ones. Use a tool for that geometry, such as ASTRA, CIL or TIGRE. If the rays "
        'are parallel after all, say geometry = "parallel" in a scan.toml.'
    )


def _size(tree: Hdf5Tree, key: str) -> float | None:
    """Return the magnitude of a length, or None for a placeholder: zero, NaN or text."""
    values = tree.numbers(key)
    size = 0.0 if values is None else abs(float(values[0]))
    return size if size and np.isfinite(size) else None


def _in_um(tree: Hdf5Tree, key: str) -> float | None:
    unit = tree.unit(key) or key.rpartition("_")[2]
    size, scale = _size(tree, key), _MICROMETRES.get(unit.removesuffix("s"))
    return size * scale if size and scale else None
