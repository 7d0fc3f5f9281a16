"""DICOM files, with one frame or several."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io.readers.stored_array import INVERTED, Index, StoredArray, as_grey

_MARK, _MARK_AT = b"DICM", 128
_PIXEL_TAGS = (0x7FE00010, 0x7FE00008, 0x7FE00009)  # of integers, floats and doubles
_UNDEFINED_LENGTH = 0xFFFFFFFF


def is_dicom(path: Path) -> bool:
    """Return whether a file has the mark of DICOM, whose images often have no ending."""
    with contextlib.suppress(OSError):
        if path.is_file() and path.name.upper() != "DICOMDIR":
            with path.open("rb") as file:
                return file.read(_MARK_AT + len(_MARK))[_MARK_AT:] == _MARK
    return False


def open_dicom(path: Path, name: str | None) -> StoredArray:
    """Open the frames of a DICOM file, rescaled, and with black as the least value."""
    from pydicom import pixels

    with warnings.catch_warnings(action="ignore"):
        header = _load(path, defer_size=1024)
        _check_pixels(path, header)
        count = int(header.get("NumberOfFrames") or 1)
        scales = [_rescaling(header, i) for i in range(count)]
        number = header.get("InstanceNumber")
    dtype = pixels.utils.pixel_dtype(header, as_float=_PIXEL_TAGS[0] not in header)
    kind = header.get("PhotometricInterpretation")
    # MONOCHROME1 is about the display alone, if the file says that the values rise with the beam.
    is_inverted = kind == "MONOCHROME1" and header.get("PixelIntensityRelationshipSign") != 1
    is_inverted &= dtype.kind != "f"
    white = 2 ** int(header.BitsStored) - 1 if dtype.kind == "u" else -1
    is_streamed = header.preamble and not header.file_meta.TransferSyntaxUID.is_deflated

    def frame(i: int) -> NDArray[Any]:
        values = pixels.pixel_array(path if is_streamed else _load(path), index=i)
        values = pixels.apply_color_lut(values, header) if kind == "PALETTE COLOR" else values
        values = (as_grey(path, values, 2) if values.ndim == 3 else values).astype(float)
        slope, intercept = scales[i]
        return np.asarray((white - values if is_inverted else values) * slope + intercept)

    def read(index: Index) -> NDArray[Any]:
        return np.stack([frame(i)[index[1:]] for i in range(count)[index[0]]])

    return StoredArray(
        (count, int(header.Rows), int(header.Columns)),
        dtype if set(scales) == {(1, 0)} else np.dtype(float),
        read,
        remarks=(INVERTED,) * is_inverted,
        positions=() if number in (None, "") else [int(number) + i / count for i in range(count)],
    )


def _load(path: Path, defer_size: int | None = None) -> Any:
    """Parse a file, also an old one that has no preamble and so the default encoding."""
    import pydicom

    dataset = pydicom.dcmread(path, defer_size=defer_size, force=True)
    dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    return dataset


def _check_pixels(path: Path, header: Any) -> None:
    """Refuse a file whose pixels are cut off, or compressed in a way that cannot be decoded."""
    from pydicom import pixels

    if (tag := next((tag for tag in _PIXEL_TAGS if tag in header), None)) is None:
        raise ValueError("it holds no pixels")
    syntax, element = header.file_meta.TransferSyntaxUID, header.get_item(tag, keep_deferred=True)
    if not syntax.is_deflated and element.length != _UNDEFINED_LENGTH:
        held = min(element.length, path.stat().st_size - element.value_tell)
        if held < pixels.utils.get_expected_length(header):
            raise ValueError("it ends within its pixels")
    if not pixels.get_decoder(syntax).is_available:
        raise InputError(
            f"{path}: its compression, {syntax.name}, needs a decoder. Install one with: "
            "pip install python-gdcm"
        )


def _rescaling(header: Any, frame: int) -> tuple[float, float]:
    """Return a frame's slope and intercept, which enhanced files keep in functional groups."""
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]
    items = (item for each in groups for item in each.get("PixelValueTransformationSequence", []))
    found = next(items, header)
    return float(found.get("RescaleSlope") or 1), float(found.get("RescaleIntercept") or 0)
