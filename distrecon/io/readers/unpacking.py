"""Arrays that can only be read from their start, and so are copied to a temporary file once."""

import functools
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import RunError
from distrecon.io.readers.stored_array import Index, StoredArray


def unpacked(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    pieces: Callable[[], Iterable[bytes]],
    order: Literal["C", "F"] = "C",
) -> StoredArray:
    """Return the array whose bytes `pieces` yields. They are fetched at the first read."""
    lock = threading.Lock()

    @functools.cache
    def copy() -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
        weakref.finalize(lock, file.raw.close)
        for piece in pieces():
            try:
                file.write(piece)
                file.flush()
            except OSError as error:
                raise RunError(
                    f"{path}: it cannot be unpacked into {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a folder with more room."
                ) from None
        return file

    def read(index: Index) -> NDArray[Any]:
        with lock:
            mapped = np.memmap(copy(), dtype, "r", 0, shape, order)
        return np.array(mapped[index])

    return StoredArray(shape, dtype, read, least_read=(1,) * len(shape))
