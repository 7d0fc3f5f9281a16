"""Plain Zarr arrays, version 2 or 3."""

from pathlib import Path

import numpy as np
import zarr

from distrecon.io.readers.stored_array import StoredArray, choose_array


def open_zarr(path: Path, name: str | None) -> StoredArray:
    """Open the array at `path`. In a group, open the member `name`, or the only stack."""
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        held = {k: v for k, v in node.members(max_depth=None) if isinstance(v, zarr.Array)}
        shapes = {key: array.shape for key, array in held.items()}
        node = held[choose_array(path, name and name.strip("/"), shapes)]
    array = node
    return StoredArray(array.shape, np.dtype(array.dtype), lambda index: np.asarray(array[index]))


def is_zarr(path: Path) -> bool:
    """Return whether a folder holds a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
