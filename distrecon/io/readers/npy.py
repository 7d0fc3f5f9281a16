"""NumPy's .npy files, and other uncompressed arrays."""

import math
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import in_bytes
from distrecon.io.readers.stored_array import Index, StoredArray


def open_npy(path: Path, name: str | None) -> StoredArray:
    """Open a .npy file. Only its header is parsed, so nothing is ever unpickled."""
    formats = np.lib.format
    with path.open("rb") as file:
        old = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        return open_raw(path, file.tell(), shape, dtype, "F" if fortran else "C")


def open_raw(
    path: Path,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    order: Literal["C", "F"] = "C",
) -> StoredArray:
    """Open an array that lies in one piece in a file."""
    claimed, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if claimed > held and not dtype.hasobject:
        raise InputError(
            f"{path}: the header claims {shape}, which is {in_bytes(claimed)}, but the file holds "
            f"{in_bytes(held)}. It is truncated; copy or save it again."
        )

    def read(index: Index) -> NDArray[Any]:
        # Mapped anew for each read, or every page that was ever read would stay resident.
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index])

    return StoredArray(shape, dtype, read)
