"""Find the small fields of a beamline file, and read them with their units."""

from collections.abc import Iterable
from pathlib import PurePosixPath

import numpy as np

from distrecon.io.readers.hdf5_tree import Hdf5Tree

_MICROMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
}


def named(keys: Iterable[str], *endings: str) -> list[str]:
    """Return the keys whose last steps are one of these, such as "step" or "rotation/step"."""
    return [key for key in keys if key.endswith(tuple(f"/{ending}" for ending in endings))]


def parent(key: str) -> str:
    """Return the group that holds `key`. The file's root is the empty string."""
    return str(PurePosixPath(key).parent).rstrip("/")


def find(tree: Hdf5Tree, root: str, *endings: str) -> str:
    """Return the dataset below `root` that has the earliest of these endings, or else ""."""
    keys = tree.within(root).shapes
    return next((key for ending in endings for key in named(keys, ending)), "")


def number(tree: Hdf5Tree, key: str) -> float | None:
    """Return a field's first number, or None if it has none that is finite."""
    values = tree.numbers(key) if key else None
    return float(values[0]) if values is not None and np.isfinite(values[0]) else None


def magnitude(tree: Hdf5Tree, key: str) -> float | None:
    """Return the size of a field's number, or None for a placeholder: zero, NaN or text."""
    return abs(number(tree, key) or 0) or None


def unit_um(tree: Hdf5Tree, key: str) -> float | None:
    """Return a length's unit in micrometres, from its attribute or else from its name's end."""
    return _MICROMETRES.get((tree.unit(key) or key.rpartition("_")[2]).removesuffix("s"))


def length_um(tree: Hdf5Tree, key: str) -> float | None:
    """Return the magnitude of a length, or None if it is a placeholder or has no known unit."""
    size, unit = magnitude(tree, key), unit_um(tree, key)
    return size * unit if size and unit else None


def is_radians(tree: Hdf5Tree, key: str) -> bool:
    """Return whether a field says that it is in radians."""
    return tree.unit(key).startswith("rad")
