"""HDF5 files, with their links and compression plug-ins."""

import fnmatch
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io import inputs
from distrecon.io.readers.hdf5_tree import Hdf5Tree, open_tree
from distrecon.io.readers.stored_array import Index, StoredArray, choose_array, natural_key

_MOST_NESTING = 8


def open_hdf5(path: Path, name: str | None) -> StoredArray:
    """Open the dataset at the path `name`, or the file's only stack.

    A path with a * stands for one frame in each dataset that it matches, sorted naturally.
    """
    with open_tree(path) as tree:
        key = None if name is None else "/" + name.strip("/")
        if key and "*" in key and (keys := fnmatch.filter(tree.listing.shapes, key)):
            return _open_series(tree, sorted(keys, key=lambda each: natural_key(Path(each))))
        if key is None or tree.dataset(key) is None:
            key = choose_array(path, key, tree.listing.shapes)
        dataset = tree.dataset(key)
        _check_sources(path, key, dataset)
        shape, dtype = dataset.shape or (), dataset.dtype

    def read(index: Index) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            return _as_numbers(file[key][index])

    return StoredArray(shape, _as_numbers(np.zeros(0, dtype)).dtype, read)


def _open_series(tree: Hdf5Tree, keys: list[str]) -> StoredArray:
    path, shapes = tree.path, tree.listing.shapes
    for key in keys:
        if shapes[key] != shapes[keys[0]]:
            raise InputError(
                f"{path}: {key} has the shape {shapes[key]}, but {keys[0]} has {shapes[keys[0]]}. "
                "Narrow the pattern."
            )
        _check_sources(path, key, tree.dataset(key))
    dtype = np.result_type(*(_as_numbers(np.zeros(0, tree.dataset(key).dtype)) for key in keys))

    def read(index: Index) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            return np.stack([_as_numbers(file[key][index[1:]]) for key in keys[index[0]]])

    return StoredArray((len(keys), *shapes[keys[0]]), dtype, read)


def _as_numbers(values: NDArray[Any]) -> NDArray[Any]:
    """Join the two fields in which MATLAB saves complex numbers."""
    if values.dtype.names != ("real", "imag"):
        return values
    return np.asarray(values["real"] + 1j * values["imag"])


def _check_sources(path: Path, key: str, dataset: h5py.Dataset, depth: int = 0) -> None:
    """Refuse a virtual dataset with a missing source, which HDF5 would silently read as zeros."""
    own = Path(dataset.file.filename)
    for name, *_ in dataset.external or ():  # raw files that hold the values
        inputs.record(name)
        inputs.record(own.parent / name)
    sources = dataset.virtual_sources() if dataset.is_virtual and depth < _MOST_NESTING else ()
    for name, inner in dict.fromkeys((each.file_name, each.dset_name) for each in sources):
        places = [own] if name == "." else [own.parent / p for p in (name, Path(name).name)]
        if (file := next(filter(Path.exists, places), None)) is None:
            raise InputError(f"{path}: {key} draws on {name}, which is missing. Put it back.")
        with open_tree(file) as tree:
            if (source := tree.dataset("/" + inner.lstrip("/"))) is None:
                raise InputError(
                    f"{path}: {key} draws on {file.name}:{inner}, which is missing. Put it back."
                )
            _check_sources(path, key, source, depth + 1)
