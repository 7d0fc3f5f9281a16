"""Grey pictures in everyday formats."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageMode

from distrecon.io.readers.stored_array import Index, StoredArray, as_grey

_PNG_DEPTH_AT = 24


def open_picture(path: Path, name: str | None) -> StoredArray:
    """Open a PNG, BMP or JPEG file as one frame. Equal colour channels count as grey."""
    with Image.open(path) as picture, path.open("rb") as file:
        shape, is_grey = picture.size[::-1], len(picture.getbands()) == 1 and picture.mode != "P"
        # Pillow keeps only the upper byte of 16-bit colours.
        is_deep = not is_grey and picture.format == "PNG" and file.read(32)[_PNG_DEPTH_AT] == 16
        dtype = np.dtype("u2" if is_deep else ImageMode.getmode(picture.mode).typestr)

    def read(index: Index) -> NDArray[Any]:
        if is_deep:
            import imagecodecs

            return as_grey(path, imagecodecs.png_decode(path.read_bytes()), 2)[index]
        with Image.open(path) as picture:
            if is_grey:
                return np.asarray(picture)[index]
            return as_grey(path, np.asarray(picture.convert("RGBA")), 2)[index]

    return StoredArray(shape, dtype, read)
