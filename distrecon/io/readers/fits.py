"""FITS files: single frames, cubes, and images in extensions."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io.readers.npy import open_raw
from distrecon.io.readers.stored_array import Index, StoredArray, choose_array, stacked


def open_fits(path: Path, name: str | None) -> StoredArray:
    """Open the images with this EXTNAME or number, or all of them if they are one series.

    The rows come in the order in which they are stored.
    """
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            f"{path}: FITS files need astropy. Install it with: pip install 'distrecon[fits]'"
        ) from None
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        fits.open(file) as units,
    ):
        images = {
            i: _open_compressed(path, i, unit)
            if isinstance(unit, fits.CompImageHDU)
            else _open_plain(path, unit)
            for i, unit in enumerate(units)
            if unit.is_image and unit.shape
        }
        names = {i: units[i].name for i in images}
        last = units.fileinfo(len(units) - 1)
        file.seek(last["datLoc"] + last["datSpan"])
        if file.read(1).strip(b"\0 "):  # astropy passes over an extension that it cannot parse
            raise ValueError("an extension's header breaks off")
    frames = [images[i] for i in _choose(path, name, names, images)]
    if len({frame.shape for frame in frames}) > 1:
        raise InputError(
            f"{path}: its images differ in shape. Give the number of one after the file and a "
            f"colon, such as {path.name}:{min(images)}."
        )
    return frames[0] if len(frames) == 1 else stacked(frames)


def _choose(
    path: Path, name: str | None, names: dict[int, str], images: dict[int, StoredArray]
) -> list[int]:
    """Return the numbers of the images to read. Images with unlike names are no series."""
    if name is None and (frames := [i for i in images if len(images[i].shape) > 1]):
        kinds = {names[i].rstrip("0123456789") for i in frames} - {"", "PRIMARY"}
        is_image_and_mask = kinds and len(frames) == 2 and 0 in frames
        if len(kinds) <= 1 and not is_image_and_mask:
            return frames
    if name and name.isdigit() and int(name) in images:
        return [int(name)]
    names = {i: each or str(i) for i, each in names.items()}
    chosen = choose_array(path, name and name.upper(), {names[i]: images[i].shape for i in images})
    return [i for i in images if names[i] == chosen]


def _open_plain(path: Path, unit: Any) -> StoredArray:
    """Open an image whose values are BZERO + BSCALE × those stored, and NaN where BLANK."""
    header = unit.header
    bits, zero, scale = header["BITPIX"], header.get("BZERO", 0), header.get("BSCALE", 1)
    kind = "f" if bits < 0 else "u" if bits == 8 else "i"
    dtype = np.dtype(f">{kind}{abs(bits) // 8}")
    source = open_raw(path, unit.fileinfo()["datLoc"], unit.shape, dtype)
    blank = header.get("BLANK", np.nan) if bits > 0 else np.nan
    if (zero, scale) != (0, 1):
        is_unsigned = kind == "i" and (zero, scale) == (2 ** (bits - 1), 1)
        dtype = np.dtype(f"u{bits // 8}" if is_unsigned else "f8")
    source = source.mapped(lambda v: np.where(v == blank, np.nan, zero + scale * v.astype(float)))
    return dataclasses.replace(source, dtype=dtype)


def _open_compressed(path: Path, number: int, unit: Any) -> StoredArray:
    from astropy.io import fits

    def read(index: Index) -> NDArray[Any]:
        with fits.open(path, memmap=False) as units:
            return np.asarray(units[number].section[index])

    return StoredArray(unit.shape, read((slice(-1, None),) * len(unit.shape)).dtype, read)
