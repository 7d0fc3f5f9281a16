"""TIFF files: single frames, multi-page stacks, BigTIFF, ImageJ and OME."""

import contextlib
import dataclasses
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
from distrecon.io.readers.ome import planes_of_pages
from distrecon.io.readers.stored_array import INVERTED, Index, StoredArray, as_grey, stacked


def open_tiff(path: Path, name: str | None) -> StoredArray:
    """Open a TIFF as its pages, in their order or in that of OME's map of planes.

    Thumbnails are passed over, equal colour channels count as grey, and black is the least value.
    """
    with checking_pages(), tifffile.TiffFile(path) as file:
        every = {i: page.aspage() for i, page in enumerate(file.pages)}
        pages = {i: page for i, page in every.items() if not page.is_reduced} or every
        planes = (
            planes_of_pages(file.ome_metadata or "", path.name, len(every)) if file.is_ome else {}
        )
        numbers = sorted(planes, key=planes.__getitem__)
        # A program that edits a stack may leave the map of the earlier one in it.
        if (
            numbers == list(pages)[: len(numbers)] != list(pages)
            or not planes.keys() <= pages.keys()
        ):
            numbers, planes = list(pages), {}
        first = pages[numbers[0]]
        for number in numbers:
            _check(path, number, pages[number], first, file.filehandle.size)
        colours = _colour_axis(first, len(numbers))
        is_one_block = len(numbers) == 1 and first.is_contiguous and colours is None
        dtype = np.dtype(first.dtype).newbyteorder(file.byteorder)
        if is_one_block and (declared := _declared_pages(file, first)) > 1:
            source = open_raw(path, first.dataoffsets[0], (declared, *first.shape), dtype)
        else:
            chosen = [pages[number] for number in numbers]
            if colours is None and all(p.is_final and p.dtype == first.dtype for p in chosen):
                # A few rows of such pages can be read without the rest.
                source = stacked([open_raw(path, p.dataoffsets[0], p.shape, dtype) for p in chosen])
            else:
                source = _open_pages(path, numbers, first, colours)
            source = dataclasses.replace(source, positions=sorted(planes.values()))
        if _is_inverted(file, first):
            white = 2**first.bitspersample - 1
            source = source.mapped(lambda values: white - values).remarking(INVERTED)
    return source


def _open_pages(path: Path, numbers: list[int], first: Any, colours: int | None) -> StoredArray:
    def grey(page: Any) -> NDArray[Any]:
        values = page.asarray(maxworkers=1)
        return values if colours is None else as_grey(path, values, colours)

    def read(index: Index) -> NDArray[Any]:
        with tifffile.TiffFile(path) as file:
            return np.stack([grey(file.pages[number])[index[1:]] for number in numbers[index[0]]])

    shape = (side for axis, side in enumerate(first.shape) if axis != colours)
    return StoredArray((len(numbers), *shape), np.dtype(first.dtype), read)


def _colour_axis(page: Any, page_count: int) -> int | None:
    """Return the axis of a page that counts its colours, if there is one."""
    if page.axes.endswith("S"):
        return len(page.axes) - 1
    if page.axes.startswith("S") and page.photometric == tifffile.PHOTOMETRIC.RGB:
        # tifffile saves a stack of three or four frames as the colours of one page.
        is_colour = page_count > 1 or not np.ptp(page.asarray(maxworkers=1)[:3], axis=0).any()
        return 0 if is_colour else None
    return None


def _is_inverted(file: tifffile.TiffFile, page: Any) -> bool:
    """Return whether the counts are stored with white as zero. ImageJ means only the display."""
    is_marked = page.tags.valueof("PhotometricInterpretation") == tifffile.PHOTOMETRIC.MINISWHITE
    return bool(is_marked and page.dtype.kind == "u" and not file.is_imagej)


def _declared_pages(file: tifffile.TiffFile, page: Any) -> int:
    """Return how many images follow one header, as ImageJ past 4 GB and tifffile may write."""
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1))
    return int(file.series[0].size // page.size) if file.is_shaped else 1


def _check(path: Path, number: int, page: Any, first: Any, file_size: int) -> None:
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
