"""HDF5 files, with their links and compression plug-ins."""

from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from distrecon.data.readers.hdf5_tree import open_tree
from distrecon.data.readers.source import Index, Source, choose
from distrecon.errors import InputError


def open_hdf5(path: Path, name: str | None) -> Source:
    """Open the dataset at the path `name`, or the file's only stack."""
    with open_tree(path) as tree:
        key = None if name is None else "/" + name.strip("/")
        if key is None or tree.dataset(key) is None:
            key = choose(path, key, tree.listing.shapes)
        dataset = tree.dataset(key)
        _check_sources(path, key, dataset)
        shape, dtype = dataset.shape or (), dataset.dtype

    def read(index: Index) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            return file[key][index]  # type: ignore[no-any-return]

    return Source(shape, dtype, read)


def _check_sources(path: Path, key: str, dataset: h5py.Dataset) -> None:
    """HDF5 reads a virtual dataset's missing files as zeros, without a word."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = source.file_name
        if name != "." and not any((folder / p).exists() for p in (name, Path(name).name)):
            raise InputError(f"{path}: {key} draws on {name}, which is missing. Put it back.")
