"""Grey pictures in everyday formats."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageMode

from distrecon.io.readers.stored_array import Index, StoredArray, colour_error


def open_picture(path: Path, name: str | None) -> StoredArray:
    """Open a PNG, BMP or JPEG file as one frame."""

    def read(index: Index) -> NDArray[Any]:
        with Image.open(path) as picture:
            return np.asarray(picture)[index]

    with Image.open(path) as picture:
        if len(picture.getbands()) > 1 or picture.mode == "P":
            raise colour_error(path)
        dtype = np.dtype(ImageMode.getmode(picture.mode).typestr)
        return StoredArray(picture.size[::-1], dtype, read)
