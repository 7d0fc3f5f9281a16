"""How distrecon marks the single files that it writes, and how it knows them again."""

import contextlib
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import tifffile

from distrecon.io import stores

_HEAD_BYTES = 4096
_EXPORT = " export"
_NPY_MAGIC, _NPY_ALIGNMENT = b"\x93NUMPY\x01\x00", 64
_NPY_END = ",   }"  # the format has no field for a program's name, but it allows any spacing
_SIGNED = re.compile(
    rb"\x89PNG.{,512}Software\0distrecon "
    rb"|\xff\xd8.{,512}\xff\xfe..distrecon "  # a JPEG's comment
    rb'|<!DOCTYPE html>.{,512}"generator" content="distrecon '
    rb"|# Settings recorded by distrecon "
    rb'|.{8}\{"__metadata__":\{"distrecon":'  # safetensors
    rb"|\x93NUMPY[^\n]*" + re.escape(_NPY_END.encode()),
    re.DOTALL,
)
_EXPORTED_NPY = re.compile(
    rb"\x93NUMPY.{4}[^\n]*\(\d+, \d+, \d+, \d+\)" + re.escape(_NPY_END.encode()), re.DOTALL
)
_SLICE_MARK = re.compile(rb"\ndistrecon_slice=([^/]+)/(\d+)\n")


def export_software() -> str:
    """Return what an exported TIFF names as its software."""
    return stores.software() + _EXPORT


def settings_heading() -> str:
    """Return the first line of a settings file."""
    return f"# Settings recorded by {stores.software()}."


def slice_mark(name: str, count: int) -> str:
    """Return the line of a TIFF's description that makes it one of so many in a folder."""
    return f"distrecon_slice={name}/{count}"


def slices_with(path: Path) -> int:
    """Return how many slices were exported with this one. It is 0 for any other file or name."""
    if path.is_symlink() or not (path.is_file() and is_export(path)):
        return 0
    found = _SLICE_MARK.search(_head(str(path)))
    return int(found[2]) if found and found[1] == path.name.encode(errors="replace") else 0


def write_npy_header(
    file: BinaryIO, shape: tuple[int, ...], dtype: str = "<f4", comment: str = ""
) -> None:
    """Begin a .npy file. Its header is a Python expression, and so may end in a comment."""
    header = f"{{'descr': '{dtype}', 'fortran_order': False, 'shape': {shape}{_NPY_END}"
    header += f" # {comment!a}" if comment else ""
    header += " " * (-(len(_NPY_MAGIC) + 2 + len(header) + 1) % _NPY_ALIGNMENT) + "\n"
    file.write(_NPY_MAGIC + struct.pack("<H", len(header)) + header.encode())


def is_ours(location: str) -> bool:
    """Return whether distrecon wrote this file."""
    head = _head(location)
    return bool(_SIGNED.match(head) or _tiff_software(location, head) or _is_export(location, head))


def is_export(path: Path) -> bool:
    """Return whether `distrecon export` wrote this file."""
    return _is_export(str(path), _head(str(path)))


def _is_export(location: str, head: bytes) -> bool:
    if head.startswith(b"\x89HDF"):
        with contextlib.suppress(OSError, KeyError), h5py.File(location, "r") as file:
            members: Any = list(file)
            return members == ["volume"] and not file.attrs and "distrecon" in file["volume"].attrs
    return bool(_EXPORTED_NPY.match(head)) or _tiff_software(location, head).endswith(_EXPORT)


def _tiff_software(location: str, head: bytes) -> str:
    """Return a TIFF's software tag if that names distrecon, and otherwise nothing."""
    if head[:2] in (b"II", b"MM") and b"distrecon " in head:
        with contextlib.suppress(OSError, ValueError), tifffile.TiffFile(location) as file:
            software = str(file.pages.first.software)
            return software if software.startswith("distrecon ") else ""
    return ""


def _head(location: str) -> bytes:
    system, path = stores.file_system(location)
    try:
        return bytes(system.cat_file(path, start=0, end=_HEAD_BYTES))
    except OSError:  # a folder, or a file that may not be read
        return b""
