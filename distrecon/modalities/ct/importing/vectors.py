"""Read and check a geometry that lists each view's source and detector."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.files import resolve, split_name
from distrecon.io.read_errors import reading
from distrecon.io.readers import reader_for
from distrecon.io.stack import MAX_FRAMES, as_array
from distrecon.io.tables.numbers import read_numbers
from distrecon.modalities.ct import matrices
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.matrices import COLUMN, ROW, Doubles

_NUMBERS = 12
_FORM = (
    "Give 12 numbers for each view, in millimetres: the source (or a parallel beam's direction), "
    "the detector's middle, the step to the next column and that to the next row, each as x, y, z."
)
_FLATTEST = 0.05  # the volume of the box that the three unit vectors span
_MOST_RATIO = 8.0  # between a pixel's sides at the axis, in any views


def geometry_of_vectors(
    value: object,
    is_cone: bool,
    frame_shape: tuple[int, int],
    where: str,
    folder: Path,
    notes: Notes,
) -> CtGeometry:
    """Return the geometry. Its voxel is as wide as the usual pixel is at the volume's middle."""
    vectors, (rows, columns) = (
        _read(value, where := f"{where}: vectors", folder, notes),
        frame_shape,
    )
    rays = matrices.central_rays(vectors, is_cone)
    steps = np.stack([vectors[:, 6:9], vectors[:, 9:], rays], 1)
    flatness = abs(np.linalg.det(steps)) - _FLATTEST * np.linalg.norm(steps, axis=2).prod(1)
    _refuse(flatness <= 0, where, "the rays run along the detector, or a step is zero")
    if is_cone:
        normals = np.cross(steps[:, 0], steps[:, 1])
        reach = (-vectors[:, :3] * normals).sum(1) / (rays * normals).sum(1)
        _refuse(reach <= 0, where, "the volume's middle lies behind the source")
        _refuse(reach > 1 + 1e-6, where, "the detector is nearer to the source than the axis is")
    found = matrices.from_vectors(vectors, is_cone)
    per_mm = np.linalg.norm(matrices.moves_at_middle(found), axis=2)
    voxel_mm = 1 / float(
        np.median(np.linalg.norm(steps[:, 0], axis=1) ** -1 / (reach if is_cone else 1))
    )
    sides = per_mm[:, [COLUMN] if rows == 1 else [ROW, COLUMN]] * voxel_mm
    _refuse(
        (abs(np.log(sides)) > math.log(_MOST_RATIO)).any(1),
        where,
        "the pixels are far from the usual size",
    )
    order = matrices.with_last(matrices.rotation_axis(rays))
    if is_cone:
        level = np.hypot(*vectors[:, order[:2]].T) < columns * voxel_mm / 2
        is_inside = level & (abs(vectors[:, order[2]]) < rows * voxel_mm / 2)
        width = f"which these steps make {columns * voxel_mm:.4g} mm wide"
        _refuse(is_inside, where, f"the source lies inside the volume, {width}")
    toward = -vectors[:, order[:2]] if is_cone else rays[:, order[:2]]
    centre = (columns - 1) / 2 + float(np.median(found[:, COLUMN, 3]))
    fields = {
        "angles_deg": np.degrees(np.unwrap(np.arctan2(*toward.T))).round(9).tolist(),
        "centre": min(max(centre, 0), columns - 1),
        "pixel_um": 1000 * voxel_mm,
        "beam": "cone" if is_cone else "parallel",
        "frame_shape": frame_shape,
        "vectors": vectors.tolist(),
    }
    return CtGeometry.checked(fields, where)


def _read(value: object, where: str, folder: Path, notes: Notes) -> Doubles:
    if isinstance(value, str | Path):
        name, array = split_name(str(value))
        if (path := resolve(folder, name)).exists() and (reader := reader_for(path)):
            with reading(path):
                stored = reader(path, array)
                value = (
                    stored.read_all() if math.prod(stored.shape) <= _NUMBERS * MAX_FRAMES else []
                )
        else:
            value = read_numbers(path, _NUMBERS, notes)
    try:
        values = as_array(value)
    except ValueError:  # a ragged list
        raise InputError(f"{where}: the rows differ in length. {_FORM}") from None
    if values.dtype.kind not in "uif" or values.shape[1:] not in ((_NUMBERS,), (4, 3)):
        raise InputError(f"{where}: this is no table of numbers with 12 columns. {_FORM}")
    vectors = values.astype(np.float64).reshape(-1, _NUMBERS)
    _refuse(np.isfinite(vectors).sum(1) < _NUMBERS, where, "a number is missing")
    return vectors


def _refuse(is_wrong: NDArray[np.bool_], where: str, fault: str) -> None:
    if is_wrong.any():
        raise InputError(f"{where}: in view {is_wrong.argmax()}, {fault}. {_FORM}")
