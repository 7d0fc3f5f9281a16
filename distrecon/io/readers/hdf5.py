"""HDF5 files, with their links and compression plug-ins."""

import fnmatch
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io import inputs
from distrecon.io.names import in_order, numbering_of
from distrecon.io.readers.gaps import Gaps
from distrecon.io.readers.hdf5_gaps import MOST_NESTING, find_gaps, virtual_source
from distrecon.io.readers.hdf5_tree import Hdf5Tree, open_file, open_tree
from distrecon.io.readers.stored_array import Index, StoredArray, choose_array


def open_hdf5(path: Path, name: str | None) -> StoredArray:
    """Open the dataset at the path `name`, or the file's only stack.

    A path with a * stands for one frame in each dataset that it matches, sorted by their numbers.
    """
    with open_tree(path) as tree:
        key = None if name is None else "/" + name.strip("/")
        if key and "*" in key and (keys := fnmatch.filter(tree.listing.shapes, key)):
            return _open_series(tree, in_order(keys))
        if key is None or tree.dataset(key) is None:
            key = choose_array(path, key, tree.listing.shapes, patterns=True)
        dataset = tree.dataset(key)
        _check_sources(f"{path}: {key}", dataset)
        shape, dtype = dataset.shape or (), dataset.dtype
        is_plain = not (dataset.is_virtual or dataset.id.get_create_plist().get_nfilters())
        least_read = (1,) * len(shape) if is_plain else dataset.chunks

    def read(index: Index) -> NDArray[Any]:
        with open_file(path) as file:
            return _as_numbers(file[key][index])

    def gaps() -> Gaps | None:
        with open_file(path) as file:
            return find_gaps(file[key])

    held = _as_numbers(np.zeros(0, dtype)).dtype
    return StoredArray(shape, held, read, find_gaps=gaps, least_read=least_read)


def _open_series(tree: Hdf5Tree, keys: list[str]) -> StoredArray:
    path, shapes = tree.path, tree.listing.shapes
    for key in keys:
        if shapes[key] != shapes[keys[0]]:
            raise InputError(
                f"{path}: {key} has the shape {shapes[key]}, but {keys[0]} has {shapes[keys[0]]}. "
                "Narrow the pattern."
            )
        _check_sources(f"{path}: {key}", tree.dataset(key))
    dtype = np.result_type(
        *{_as_numbers(np.zeros(0, tree.dataset(key).dtype)).dtype for key in keys}
    )

    def read(index: Index) -> NDArray[Any]:
        with open_file(path) as file:
            return np.stack([_as_numbers(file[key][index[1:]]) for key in keys[index[0]]])

    def gaps() -> Gaps | None:
        with open_file(path) as file:
            return _joined([find_gaps(file[key]) for key in keys])

    numbering = numbering_of(keys)
    remarks = (f"its datasets are no even series. {numbering}".strip(),) if str(numbering) else ()
    return StoredArray((len(keys), *shapes[keys[0]]), dtype, read, remarks, find_gaps=gaps)


def _joined(members: list[Gaps | None]) -> Gaps | None:
    """Return the gaps of datasets that are stacked along a new first axis."""
    if not (found := [gaps for gaps in members if gaps]):
        return None
    edges = [
        np.unique(np.concatenate(each)) for each in zip(*(g.edges for g in found), strict=True)
    ]
    absent = np.zeros((len(members), *(len(each) - 1 for each in edges)), bool)
    for i, gaps in enumerate(members):
        if gaps:
            sides = zip(gaps.edges, edges, strict=True)
            absent[i] = gaps.absent[
                np.ix_(*(own.searchsorted(e[:-1], "right") - 1 for own, e in sides))
            ]
    return Gaps([np.arange(len(members) + 1), *edges], absent, found[0].fill)


def _as_numbers(values: NDArray[Any]) -> NDArray[Any]:
    """Join the two fields in which MATLAB saves complex numbers."""
    if values.dtype.names != ("real", "imag"):
        return values
    return np.asarray(values["real"] + 1j * values["imag"])


def _check_sources(where: str, dataset: h5py.Dataset, depth: int = 0) -> None:
    """Record the other files that a dataset draws on, and refuse it if one is missing."""
    for name, *_ in dataset.external or ():  # raw files that hold the values
        inputs.record(name)
        inputs.record(Path(dataset.file.filename).parent / name)
    sources = dataset.virtual_sources() if dataset.is_virtual and depth < MOST_NESTING else ()
    for name, inner in dict.fromkeys((each.file_name, each.dset_name) for each in sources):
        with virtual_source(dataset, name, inner, where) as source:
            _check_sources(where, source, depth + 1)
