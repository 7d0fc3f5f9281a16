"""The .txrm and .xrm files of Zeiss Xradia microscopes."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import counted
from distrecon.io.readers.ole import OleFile
from distrecon.io.readers.stored_array import Index, StoredArray

_TYPES = {5: "<u2", 10: "<f4"}
_FRAMES_IN_A_STORAGE = 100


class XradiaFile:
    """The frames, the reference images and the settings in one file."""

    def __init__(self, path: Path) -> None:
        self.path, self._ole = path, OleFile(path)
        self.count = self._required("ImageInfo/NoOfImages")
        self._shape = (
            self._required("ImageInfo/ImageHeight"),
            self._required("ImageInfo/ImageWidth"),
        )

    def whole(self, name: str) -> int | None:
        """Return a setting that is an integer, if the file has it."""
        values = self._values(name, "<i4", 1)
        return None if values is None else int(values[0])

    def number(self, name: str) -> float | None:
        """Return a setting that is a real number, if the file has it."""
        values = self._values(name, "<f4", 1)
        return None if values is None else float(values[0])

    def series(self, name: str) -> NDArray[np.float64] | None:
        """Return a setting that has one real number for each frame, if the file has it."""
        values = self._values(name, "<f4", self.count)
        return None if values is None else values.astype(np.float64)

    def frames(self) -> StoredArray:
        """Open the frames as (frame, row, column)."""
        names = (
            f"ImageData{i // _FRAMES_IN_A_STORAGE + 1}/Image{i + 1}" for i in itertools.count()
        )
        held = list(itertools.takewhile(self._ole.__contains__, names))
        if len(held) != self.count or not held:
            raise InputError(
                f"{self.path}: its header lists {counted(self.count, 'frame')}, but it holds "
                f"{len(held):,} in a row. The scan was stopped early, or the file is damaged; copy "
                "or save it again."
            )
        source = self._images(held, "ImageInfo/DataType")
        if defects := self._ole.defects:
            return source.remarking(f"its frames are whole, but it has a defect ({defects[0]}).")
        return source

    def references(self) -> StoredArray | None:
        """Open the images of the beam without a sample, if there are any."""
        names = (f"MultiReferenceData/Image{i}" for i in itertools.count(1))
        if several := list(itertools.takewhile(self._ole.__contains__, names)):
            return self._images(several, "MultiReferenceData/DataType")
        if "ReferenceData/Image" in self._ole:
            return self._images(["ReferenceData/Image"], "ReferenceData/DataType")
        return None

    def _images(self, names: Sequence[str], type_name: str) -> StoredArray:
        if (code := self._required(type_name)) not in _TYPES:
            raise InputError(
                f"{self.path}: its {type_name} is {code}, which is neither 16-bit integers nor "
                "32-bit floats. Export the frames as TIFF."
            )
        dtype, (rows, columns) = np.dtype(_TYPES[code]), self._shape
        row_bytes = columns * dtype.itemsize
        for name in names:
            if (size := self._ole.size(name)) != rows * row_bytes:
                raise InputError(
                    f"{self.path}: its header gives {rows:,} rows and {columns:,} columns, which "
                    f"take {rows * row_bytes:,} bytes, but {name} has {size:,}. Save it again."
                )

        def read(index: Index) -> NDArray[Any]:
            first, last, step = index[1].indices(rows)
            raw = [self._ole.read(n, first * row_bytes, last * row_bytes) for n in names[index[0]]]
            values = np.frombuffer(b"".join(raw), dtype).reshape(len(raw), last - first, columns)
            return values[:, ::step, index[2]]

        return StoredArray((len(names), rows, columns), dtype, read, least_read=(1, 1, columns))

    def _required(self, name: str) -> int:
        if (value := self.whole(name)) is None:
            raise ValueError(f"it has no {name}")
        return value

    def _values(self, name: str, dtype: str, count: int) -> NDArray[Any] | None:
        if name not in self._ole:
            return None
        if (held := self._ole.size(name) // 4) < count:
            raise ValueError(f"{name} has {counted(held, 'number')}, and not {count:,}")
        values = np.frombuffer(self._ole.read(name, 0, 4 * count), dtype)
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite")
        return values


def open_xradia(path: Path, name: str | None) -> StoredArray:
    """Open the frames, or with the name `reference` the images of the beam without a sample."""
    file = XradiaFile(path)
    if name is None:
        return file.frames()
    if name.lower() != "reference" or (references := file.references()) is None:
        raise InputError(
            f"{path}: there is no array {name!r}. Leave the name out for the frames. The only "
            "other name is reference, for a file that holds a reference image."
        )
    return references
