"""One reader for each file format, by the file's ending."""

from collections.abc import Callable
from pathlib import Path

from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.matlab import open_matlab
from distrecon.io.readers.npy import open_npy
from distrecon.io.readers.picture import open_picture
from distrecon.io.readers.stored_array import StoredArray
from distrecon.io.readers.tiff import open_tiff
from distrecon.io.readers.zarr_array import is_zarr, open_zarr

Reader = Callable[[Path, str | None], StoredArray]
"""reader(path, name) opens the array called `name`. Formats that hold one array ignore it."""

READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf"), open_tiff),
    **dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), open_picture),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nexus"), open_hdf5),
    ".mat": open_matlab,
    ".npy": open_npy,
    ".zarr": open_zarr,
}


def is_hdf5(path: Path) -> bool:
    """Return whether a file's ending is one of HDF5's."""
    return READERS.get(path.suffix.lower()) is open_hdf5


def reader_for(path: Path) -> Reader | None:
    """Return the reader of this file or Zarr folder, if there is one."""
    if path.is_dir():
        return open_zarr if is_zarr(path) else None
    return READERS.get(path.suffix.lower())
