"""MATLAB's .mat files. Every version gives the axes in the order that MATLAB shows."""

from pathlib import Path

import h5py
import scipy.io

from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.stored_array import StoredArray, choose_array


def open_matlab(path: Path, name: str | None) -> StoredArray:
    """Open the variable `name`, or the file's only stack."""
    return _open_v73(path, name) if h5py.is_hdf5(path) else _open_v5(path, name)


def _open_v5(path: Path, name: str | None) -> StoredArray:
    """Load the variable whole: the format allows no other way, and limits it to 2 GB."""
    name = choose_array(path, name, {key: shape for key, shape, _ in scipy.io.whosmat(path)})
    array = scipy.io.loadmat(path, variable_names=[name])[name]
    return StoredArray(array.shape, array.dtype, array.__getitem__)


def _open_v73(path: Path, name: str | None) -> StoredArray:
    """Open a file of version 7.3, which is HDF5 with the axes reversed."""
    with h5py.File(path, "r") as file:
        held = {
            key: item.shape[::-1] for key, item in file.items() if isinstance(item, h5py.Dataset)
        }
    stored = open_hdf5(path, choose_array(path, name, held))
    return StoredArray(stored.shape[::-1], stored.dtype, lambda index: stored.read(index[::-1]).T)
