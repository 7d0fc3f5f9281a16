"""MATLAB's .mat files. Every version gives the axes in the order that MATLAB shows."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # it imports scipy.io on first use
from numpy.typing import NDArray

from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.hdf5_tree import open_tree
from distrecon.io.readers.stored_array import StoredArray, choose_array, in_memory, stacks_among


def open_matlab(path: Path, name: str | None) -> StoredArray:
    """Open the variable `name`, a struct's field such as `scan.frames`, or the only stack."""
    return _open_v73(path, name) if h5py.is_hdf5(path) else _open_v5(path, name)


def _choose(path: Path, name: str | None, held: dict[str, tuple[int, ...]]) -> str:
    """Choose an array. A lone stack among the variables goes before those in structs."""
    variables = [key for key in stacks_among(held) if "." not in key]
    return variables[0] if name is None and len(variables) == 1 else choose_array(path, name, held)


def _open_v5(path: Path, name: str | None) -> StoredArray:
    """Load the variable whole: the format allows no other way, and limits it to 2 GB."""
    variables = scipy.io.whosmat(path)
    held = {key: shape for key, shape, kind in variables if kind != "struct"}
    fields: dict[str, NDArray[Any]] = {}
    if name not in held and (name or len(stacks_among(held)) != 1):
        structs = [key for key, _, _ in variables if key not in held]
        loaded = scipy.io.loadmat(path, variable_names=structs) if structs else {}
        fields = dict(field for key in structs for field in _fields(key, loaded[key]))
    name = _choose(path, name, held | {key: value.shape for key, value in fields.items()})
    return in_memory(
        fields[name] if name in fields else scipy.io.loadmat(path, variable_names=[name])[name]
    )


def _fields(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the arrays in a struct, by the names that they have in MATLAB."""
    if not isinstance(value, np.ndarray):  # a sparse matrix
        return
    if value.dtype.names is None:
        yield name, value
        return
    for i, struct in enumerate(value.ravel("F"), start=1):
        prefix = name if value.size == 1 else f"{name}({i})"
        for field in value.dtype.names:
            yield from _fields(f"{prefix}.{field}", struct[field])


def _open_v73(path: Path, name: str | None) -> StoredArray:
    """Open a file of version 7.3, which is HDF5 with the axes reversed, and structs as groups."""
    with open_tree(path) as tree:
        keys = {key[1:].replace("/", "."): key for key in tree.listing.shapes if key[1] != "#"}
        held = {dotted: tree.listing.shapes[key][::-1] for dotted, key in keys.items()}
    stored = open_hdf5(path, keys[_choose(path, name, held)])
    return dataclasses.replace(
        stored,
        shape=stored.shape[::-1],
        read=lambda index: stored.read(index[::-1]).T,
        find_gaps=lambda: (gaps := stored.find_gaps()) and gaps.transposed(),
    )
