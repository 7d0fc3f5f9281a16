"""MRC files, as electron microscopes and IMOD write them."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.io.readers.npy import open_raw
from distrecon.io.readers.stored_array import StoredArray

_IMOD_STAMP, _IMOD_WORD = 1146047817, 38  # the word after the stamp has the flags
_FEI_BYTES, _FEI_PIXEL_AT = 131_072, 44  # FEI's first extended header has the pixel in metres
_ANGSTROM_UM, _LEAST_PIXEL_UM, _MOST_PIXEL_UM = 1e-4, 1e-5, 1e3


def open_mrc(path: Path, name: str | None) -> StoredArray:
    """Open the sections of an MRC file as frames. Older files, without the mark MAP, open too."""
    import mrcfile

    header = _header(path)
    shape = int(header.nz), int(header.ny), int(header.nx)
    if min(shape) < 1 or header.nsymbt < 0:
        raise ValueError("its header is not that of an MRC file")
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    return open_raw(path, header.nbytes + int(header.nsymbt), shape, dtype)


def pixel_um_of(path: Path) -> float | None:
    """Return the size of a pixel, if the header has more than a placeholder for it."""
    header = _header(path)
    size_um = float(header.cella.x) / max(int(header.mx), 1) * _ANGSTROM_UM
    if math.isclose(size_um, _ANGSTROM_UM) or not size_um:
        if not header.label[0].strip().lower().startswith(b"fei") or header.nsymbt != _FEI_BYTES:
            return None
        size_um = 1e6 * float(np.fromfile(path, "<f4", 1, offset=header.nbytes + _FEI_PIXEL_AT)[0])
    return float(f"{size_um:.6g}") if _LEAST_PIXEL_UM <= size_um <= _MOST_PIXEL_UM else None


def _header(path: Path) -> Any:
    import mrcfile

    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        return file.header


def _has_unsigned_bytes(header: Any) -> bool:
    """Return whether the bytes are unsigned, as they often were before the standard of 2014."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[_IMOD_WORD : _IMOD_WORD + 2]
    return bool(not flags & 1 if stamp == _IMOD_STAMP else header.dmax > 127)
