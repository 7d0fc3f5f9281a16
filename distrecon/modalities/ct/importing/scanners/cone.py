"""Turn a scanner's distances into the keys of a cone beam, and refuse those that cannot be."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.modalities.ct.importing.geometry_keys import DISTANCES, MOST_MAGNIFICATION
from distrecon.modalities.ct.importing.scanners.records import Keys
from distrecon.validation import Number, Record

_LEAST_MM, _MOST_MM = 5, 20_000


class Pixel(NamedTuple):
    """The size of a pixel, as a file states it."""

    size_um: float
    is_at_axis: bool


class _Given(Record):
    source_to_axis_mm: Number | None = None
    source_to_detector_mm: Number | None = None
    pixel_um: Number | None = None


def cone_keys(
    path: Path, distances: Mapping[str, Callable[[str], float]], pixel: Pixel, given: Keys
) -> Keys:
    """Return the keys of the beam.

    `distances` has the file's names for those from the source to the axis and to the detector, each
    with the function that reads it in millimetres. One that the user has given is not read.
    """
    own = _Given.checked({key: given.get(key) for key in _Given.model_fields}, path)
    if "vectors" in given:
        return {"geometry": "cone"}
    is_parallel = str(given.get("geometry")).strip().lower() == "parallel"
    if is_parallel and (own.pixel_um or pixel.is_at_axis):
        return {"pixel_um": pixel.size_um}
    (near, to_axis), (far, to_detector) = (
        (name, read(name)) if (value := getattr(own, key)) is None else (key, value)
        for key, (name, read) in zip(DISTANCES, distances.items(), strict=True)
    )
    if fault := _fault(to_axis, to_detector):
        raise InputError(
            f"{path}: {near} is {to_axis:g} and {far} is {to_detector:g}, {fault}. Give "
            f"{' and '.join(DISTANCES)} in a scan.toml that names this file as its frames."
        )
    size_um, magnification = pixel.size_um, to_detector / to_axis
    if is_parallel:
        return {"pixel_um": size_um / magnification}
    if pixel.is_at_axis:
        size_um = (own.pixel_um or size_um) * magnification
    return {
        "geometry": "cone",
        **dict(zip(DISTANCES, (to_axis, to_detector), strict=True)),
        "detector_pixel_um": size_um,
    }


def _fault(to_axis: float, to_detector: float) -> str | None:
    if not (_LEAST_MM <= to_detector <= _MOST_MM and to_axis >= to_detector / MOST_MAGNIFICATION):
        return "which is implausible in millimetres"
    return (
        "so the detector is nearer to the source than the axis" if to_detector < to_axis else None
    )
