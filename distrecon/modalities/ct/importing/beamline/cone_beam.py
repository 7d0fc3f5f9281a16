"""Refuse a scan that is taken for parallel, but whose file or neighbouring files show a cone."""

import math
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from distrecon.errors import InputError
from distrecon.feedback import Notes, SilentNotes
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.fields import length_um, magnitude
from distrecon.modalities.ct.importing.beamline.pixel_size import pixel_size_um
from distrecon.modalities.ct.importing.scanners import skyscan

_DIVERGENT = re.compile(r"(?<![a-z])(cone|fan)([\s_-]?(beam|flat|vec)|(?![a-z]))|cbct")
_DESCRIBES_BEAM = re.compile(r"geometry|beam|type|mode|technique")
_SOURCE_DISTANCE = re.compile(
    r"source[/_].*(dist|z_translation)|dist.*source|(source|src)_?(to)?_?(obj|sample|origin|axis|det)"
    r"|(^|/)(sod|sdd|dso|dsd)(_[a-z]+)?$"
)
_DETECTOR_DISTANCE = re.compile(r"detector.*dist|dist.*detector")
_LAB_SCANNERS = (".xtekct", ".pca", ".txrm")  # Nikon, GE and Zeiss describe cone beams in these
_CONE_KEYS = 'geometry = "cone" with source_to_axis_mm, source_to_detector_mm and detector_pixel_um'
_AS_THE_INPUT = " Give that file itself as the input, or as the frames in a scan.toml."
_MOST_FAN_DEG = 2.0
_MOST_MAGNIFICATION = 1.1
_SLIGHT = 0.02
_LAB_DISTANCE_UM = 2e6
_FAR_IN_ANY_UNIT = 1e4


def refuse_cone_beam(tree: Hdf5Tree, root: str, notes: Notes, columns: int) -> None:
    """Refuse a file that names a divergent beam, or whose source is near enough to make one."""
    keys = list(tree.within(root).shapes)
    groups = {str(group) for key in keys for group in PurePosixPath(key).parents}
    for key in (*sorted(groups), *keys):
        fields = {name: tree.text(key, name) for name in tree.attributes(key)}
        for name, text in {**fields, PurePosixPath(key).name: tree.text(key)}.items():
            if _names_a_divergent_beam(name.lower(), text):
                raise _undescribed(f"{tree.path}: {key} says {text!r:.40}")
    given = {key: size for key in keys if (size := magnitude(tree, key))}
    sources = [key for key in given if _SOURCE_DISTANCE.search(key.lower())]
    detectors = [k for k in given if _DETECTOR_DISTANCE.search(k.lower()) and k not in sources]
    pixel_um = pixel_size_um(tree, root, SilentNotes())
    for key in sources:
        if (source_um := length_um(tree, key)) is None:
            # A synchrotron's file may give its source's distance too, but under NeXus's name.
            named = PurePosixPath(key).name == "distance" or given[key] >= _FAR_IN_ANY_UNIT
            behind = max((given[other] for other in detectors), default=0)
            near = not named or behind / given[key] > _MOST_MAGNIFICATION - 1
        else:
            fan_deg = math.degrees(columns * (pixel_um or 0) / source_um)
            near = source_um < _LAB_DISTANCE_UM or fan_deg > _MOST_FAN_DEG
        if near:
            distance = f"{given[key]:g} {tree.text(key, 'units')}".strip()
            raise _undescribed(f"{tree.path}: the source is near, for {key} is {distance}")
        if source_um is None:
            notes.add(f"{key} is {given[key]:g}, without a unit. The beam is taken to be parallel.")
        elif any((length_um(tree, other) or 0) / source_um > _SLIGHT for other in detectors):
            notes.add(
                "The beam is nearly parallel, but magnifies. Check the pixel's size at the sample."
            )


def refuse_cone_modality(name: str, where: str) -> None:
    """Explain a modality whose name is that of a divergent beam."""
    if _DIVERGENT.search(name):
        raise InputError(f'{where}: {name!r} is no modality. Give modality = "ct", {_CONE_KEYS}.')


def refuse_cone_sidecars(frames: Iterable[Path], scan_file: Path | None) -> None:
    """Refuse frames that go with a laboratory scanner's own description.

    It may lie beside them or the scan file, or one folder up from frames that are in a subfolder.
    """
    folders = {path.absolute().parent for path in frames}
    home = scan_file.absolute().parent if scan_file else Path.cwd()
    folders |= {folder.parent for folder in folders - {home}}
    for folder in sorted(folders | {home} if scan_file else folders):
        for path in sorted(folder.glob("*.*")):  # glob passes over a folder that may not be listed
            ending = path.suffix.lower()
            if ending in _LAB_SCANNERS or skyscan.is_log(path):
                direct = "" if ending == ".pca" else _AS_THE_INPUT
                raise _undescribed(
                    f"{path}: this lies near the frames, and is a laboratory scanner's", direct
                )


def _names_a_divergent_beam(name: str, text: str) -> bool:
    says = _DESCRIBES_BEAM.search(name) and _DIVERGENT.search(text)
    return bool(says and "cool" not in name)


def _undescribed(finding: str, remedy: str = "") -> InputError:
    return InputError(
        f"{finding}. A cone or fan beam would come out wrong as a parallel one.{remedy} To "
        f"describe it in a scan.toml, give {_CONE_KEYS}. If the rays are parallel after all, say "
        'geometry = "parallel" there.'
    )
