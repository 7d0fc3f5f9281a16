"""TIFF files: single frames, multi-page stacks, BigTIFF, ImageJ and OME."""

import contextlib
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io.readers.npy import open_raw
from distrecon.io.readers.stored_array import Index, StoredArray, colour_error


def open_tiff(path: Path, name: str | None) -> StoredArray:
    """Open a TIFF as its pages in order. Thumbnails are passed over."""
    with checking_pages(), tifffile.TiffFile(path) as file:
        pages = [(i, page.aspage()) for i, page in enumerate(file.pages)]
        pages = [(i, page) for i, page in pages if not page.is_reduced] or pages
        first = pages[0][1]
        for number, page in pages:
            _check(path, number, page, first, file.filehandle.size)
        dtype = np.dtype(first.dtype)
        is_one_block = len(pages) == 1 and first.is_contiguous
        if is_one_block and (declared := _declared_pages(file, first)) > 1:
            shape = (declared, *first.shape)
            return open_raw(path, first.dataoffsets[0], shape, dtype.newbyteorder(file.byteorder))
    numbers = [number for number, _ in pages]

    def read(index: Index) -> NDArray[Any]:
        with tifffile.TiffFile(path) as file:
            chosen = (file.pages[number] for number in numbers[index[0]])
            return np.stack([page.asarray(maxworkers=1)[index[1:]] for page in chosen])

    return StoredArray((len(pages), *first.shape), dtype, read)


def _declared_pages(file: tifffile.TiffFile, page: Any) -> int:
    """Return how many images follow one header, as ImageJ past 4 GB and tifffile may write."""
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1))
    return int(file.series[0].size // page.size) if file.is_shaped else 1


def _check(path: Path, number: int, page: Any, first: Any, file_size: int) -> None:
    if page.axes.endswith("S"):
        raise colour_error(path)
    if page.shape != first.shape:
        raise InputError(
            f"{path}: page {number + 1} has the shape {page.shape}, but the first has "
            f"{first.shape}. All frames must have one shape."
        )
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    claimed = math.prod(page.shape) * page.bitspersample // 8
    if end > file_size or (page.compression == tifffile.COMPRESSION.NONE and claimed > file_size):
        raise InputError(
            f"{path}: page {number + 1} of shape {page.shape} does not fit in the file's "
            f"{file_size:,} bytes. It is truncated; copy or save it again."
        )


@contextlib.contextmanager
def checking_pages() -> Iterator[None]:
    """Fail where the chain of pages breaks. tifffile would log it, and drop the later pages."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
            errors.append(record.getMessage())
        return False

    tifffile.logger().addFilter(collect)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(collect)
    if errors:
        raise ValueError("the chain of pages breaks off")
