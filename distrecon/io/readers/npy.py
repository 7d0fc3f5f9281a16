"""NumPy's .npy files, and other uncompressed arrays."""

import math
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import in_bytes
from distrecon.io.readers.stored_array import Index, StoredArray


class Header(NamedTuple):
    """Where an array's values start, and how they are laid out."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]


def open_npy(path: Path, name: str | None) -> StoredArray:
    """Open a .npy file. Only its header is parsed, so nothing is ever unpickled."""
    with path.open("rb") as file:
        return open_raw(path, *read_header(file))


def read_header(file: IO[bytes]) -> Header:
    """Read the header at the start of a .npy file."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return Header(file.tell(), shape, dtype, "F" if fortran else "C")


def check_size(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], held: int) -> None:
    """Refuse an array that needs more bytes than its file holds."""
    if (claimed := math.prod(shape) * dtype.itemsize) > held and not dtype.hasobject:
        raise InputError(
            f"{path}: the header claims {shape}, which is {in_bytes(claimed)}, but the file holds "
            f"{in_bytes(max(held, 0))}. It is truncated; copy or save it again."
        )


def open_raw(
    path: Path,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    order: Literal["C", "F"] = "C",
) -> StoredArray:
    """Open an array that lies in one piece in a file."""
    check_size(path, shape, dtype, path.stat().st_size - offset)

    def read(index: Index) -> NDArray[Any]:
        # Mapped anew for each read, or every page that was ever read would stay resident.
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index])

    return StoredArray(shape, dtype, read, least_read=(1,) * len(shape))
