"""Zarr arrays of version 2 or 3, alone or in an OME-Zarr pyramid."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr

from distrecon.io.readers.gaps import Gaps, chunk_gaps
from distrecon.io.readers.stored_array import StoredArray, choose_array

_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")


def open_zarr(path: Path, name: str | None) -> StoredArray:
    """Open the array at `path`. In a group, open the member `name`, or the only stack.

    A pyramid counts as its level of full resolution.
    """
    node, name = zarr.open(path, mode="r"), name and name.strip("/")
    if isinstance(node, zarr.Group):
        members = {"": node, **dict(node.members(max_depth=None))}
        held = {key: each for key, each in members.items() if isinstance(each, zarr.Array)}
        pyramids = {key: levels for key in members if (levels := [*_levels(key, members[key])])}
        if name in pyramids:
            name = pyramids[name][0]
        elif not name and pyramids:
            tops = [levels[0] for key, levels in pyramids.items() if "labels" not in key.split("/")]
            name = tops[0] if len(tops) == 1 else None
        node = held[choose_array(path, name or None, {key: held[key].shape for key in held})]
    array = node
    return StoredArray(
        array.shape,
        np.dtype(array.dtype),
        lambda index: np.asarray(array[index]),
        least_read=array.chunks,
        find_gaps=lambda: _gaps(path / array.path, array),
    )


def is_zarr(path: Path) -> bool:
    """Return whether a folder holds a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def _levels(key: str, node: Any) -> Iterator[str]:
    """Yield the arrays of an OME-Zarr image, from the finest to the coarsest."""
    for pyramid in node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]:
        yield from (str(PurePosixPath(key, level["path"])) for level in pyramid["datasets"])


def _gaps(folder: Path, array: Any) -> Gaps | None:
    files = (
        Path(root, name) for root, _, names in os.walk(folder, followlinks=True) for name in names
    )
    keys = (file.relative_to(folder).as_posix() for file in files if file.exists())
    stored = [tuple(map(int, re.findall(r"\d+", key))) for key in keys if _CHUNK_KEY.fullmatch(key)]
    return chunk_gaps(array.shape, array.shards or array.chunks, stored, array.fill_value or 0)
