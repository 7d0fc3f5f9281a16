"""NumPy's .npz archives."""

import functools
import math
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.io.readers.npy import check_size, open_raw, read_header
from distrecon.io.readers.stored_array import Index, StoredArray, choose_array
from distrecon.io.readers.unpacking import unpacked

_PIECE_BYTES = 2**24
_MOST_COPIED_BYTES = 2**28  # a larger member that is not compressed is read in place, unchecked
_ENTRY = struct.Struct("<26xHH")  # a ZIP entry's header ends with the lengths of two more fields


def open_npz(path: Path, name: str | None) -> StoredArray:
    """Open the member `name`, or the only stack. Nothing is ever unpickled."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = read_header(file)
        name = choose_array(path, name, {key: header.shape for key, header in headers.items()})
        entry = archive.getinfo(f"{name}.npy")
    offset, shape, dtype, order = headers[name]
    check_size(path, shape, dtype, entry.file_size - offset)

    def pieces() -> Iterator[bytes]:
        with zipfile.ZipFile(path) as archive, archive.open(entry.filename) as file:
            file.read(offset)
            yield from iter(functools.partial(file.read, _PIECE_BYTES), b"")

    def read(index: Index) -> NDArray[Any]:
        values = np.frombuffer(b"".join(pieces()), dtype, math.prod(shape))
        return np.array(values.reshape(shape, order=order)[index])

    if sum(side > 1 for side in shape) < 3:
        return StoredArray(shape, dtype, read)
    if entry.compress_type != zipfile.ZIP_STORED or entry.file_size <= _MOST_COPIED_BYTES:
        return unpacked(path, shape, dtype, pieces, order)
    with path.open("rb") as file:
        file.seek(entry.header_offset)
        start = sum(_ENTRY.unpack(file.read(_ENTRY.size))) + file.tell()
    return open_raw(path, start + offset, shape, dtype, order)
