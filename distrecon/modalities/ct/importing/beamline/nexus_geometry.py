"""The coordinate system of a NeXus entry, and how its detector is flipped or turned in that."""

from typing import NamedTuple

import numpy as np
import scipy

from distrecon.feedback import Doubt, Notes, counted
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.fields import is_radians, parent
from distrecon.modalities.ct.importing.beamline.records import Numbers, Orientation

_HARMLESS_PIXELS = 0.25  # by which a turn of the detector may move its edge


class Axes(NamedTuple):
    """The names of the axes across the beam, upward, and along the beam."""

    names: str
    is_stated: bool


def read_axes(tree: Hdf5Tree, entry: str) -> Axes:
    """Return NeXus's own axes (McStas), or the ESRF's for what its tools wrote before version 2."""
    if system := tree.text(entry or "/", "NeXus_Coordinate_System"):
        return Axes("yzx" if system == "esrf" else "xyz", is_stated=True)
    definition = tree.dataset(f"{entry}/definition")
    version = None if definition is None else definition.parent.attrs.get("version")
    if isinstance(version, float | np.floating):
        return Axes("yzx" if version < 2 else "xyz", is_stated=True)
    return Axes("xyz", is_stated=False)


def read_orientation(
    tree: Hdf5Tree, detector: str, axes: Axes, shape: tuple[int, int, int], notes: Notes
) -> Orientation:
    """Return what undoes the detector's flips and quarter turns. Any other turn is doubted."""
    group = f"{detector}/transformations"
    across_and_up = ["xyz".index(name) for name in axes.names[:2]]
    matrix = _rotation(tree, group, notes)[np.ix_(across_and_up, across_and_up)]
    nearest = matrix.round()
    if not np.array_equal(nearest @ nearest.T, np.eye(2)):
        nearest = np.eye(2)
    if (off := abs(matrix - nearest).max() * max(shape[1:]) / 2) > _HARMLESS_PIXELS:
        message = (
            f"{group} turns the detector by an angle that is not undone, and that moves its edge "
            f"by up to {off:.3g} pixels. A lean that the frames show is corrected. To give "
            "it yourself, use axis_tilt_deg in a scan.toml."
        )
        notes.doubt(Doubt("axis", message))
    if transposed := not nearest[0, 0]:
        message = (
            f"{group} turns the detector by a quarter turn, which is undone, but NXtomo does not "
            "fix its sense. If a known feature shows a mirrored volume, reverse the slices' order."
        )
        notes.doubt(Doubt("geometry", message))
    # A file may state a flip in both ways, and it is still one flip.
    columns, rows = (
        bool(sign < 0) or _is_true(tree, f"{detector}/{name}_flipped")
        for sign, name in zip(nearest.sum(1), "xy", strict=True)
    )
    if sides := " and ".join(["rows"] * rows + ["columns"] * columns):
        notes.add(
            f"Reversed the {sides} of {counted(shape[0], 'frame')}, as {detector} asks. --crop and "
            "--centre count the reversed ones."
        )
    return Orientation(transposed, rows, columns)


def _rotation(tree: Hdf5Tree, group: str, notes: Notes) -> Numbers:
    """Return the product of a group's rotations, each to the right of those that it depends on."""
    keys = {
        key.rpartition("/")[2].lower(): key
        for key in tree.within(group).shapes
        if parent(key) == group
    }

    def depth(key: str, left: int = len(keys)) -> int:
        base = keys.get(tree.text(key, "depends_on").rpartition("/")[2])
        return 1 + depth(base, left - 1) if base and left else 0

    matrix: Numbers = np.eye(3)
    for key in sorted(keys.values(), key=depth):
        if (values := tree.numbers(key)) is None or not np.isfinite(values).all():
            continue
        if not np.allclose(values, values[0]):
            message = (
                f"{key} moves the detector during the scan, which is not undone unless you "
                "give --align."
            )
            notes.doubt(Doubt("axis", message))
        vector = np.ravel(tree.dataset(key).attrs.get("vector", ()))
        if tree.text(key, "transformation_type") == "rotation" and len(vector) == 3 and any(vector):
            turn = values[0] * vector / np.linalg.norm(vector)
            rotation = scipy.spatial.transform.Rotation.from_rotvec(turn, not is_radians(tree, key))
            matrix = matrix @ rotation.as_matrix()
    return matrix


def _is_true(tree: Hdf5Tree, key: str) -> bool:
    dataset = tree.dataset(key)
    is_set = dataset is not None and dataset.dtype.kind in "buif" and np.any(dataset[()] == 1)
    return bool(is_set) or tree.text(key) in ("true", "yes", "1")
