"""MRC files, as electron microscopes and IMOD write them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.io.readers.npy import open_raw
from distrecon.io.readers.stored_array import StoredArray

_IMOD_STAMP, _IMOD_WORD = 1146047817, 38  # the word after the stamp has the flags


def open_mrc(path: Path, name: str | None) -> StoredArray:
    """Open the sections of an MRC file as frames. Older files, without the mark MAP, open too."""
    import mrcfile

    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header
    shape = int(header.nz), int(header.ny), int(header.nx)
    if min(shape) < 1 or header.nsymbt < 0:
        raise ValueError("its header is not that of an MRC file")
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    return open_raw(path, header.nbytes + int(header.nsymbt), shape, dtype)


def _has_unsigned_bytes(header: Any) -> bool:
    """Return whether the bytes are unsigned, as they often were before the standard of 2014."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[_IMOD_WORD : _IMOD_WORD + 2]
    return bool(not flags & 1 if stamp == _IMOD_STAMP else header.dmax > 127)
