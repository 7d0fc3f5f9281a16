"""Grey pictures, colour pictures and stacks, as `restore` and `train` read and write them."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import PIL.ImageOps
import tifffile
from numpy.typing import NDArray
from PIL.PngImagePlugin import PngInfo

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io import inputs, signatures, stores
from distrecon.io.names import natural_key
from distrecon.io.read_errors import reading
from distrecon.io.readers.npy import open_npy
from distrecon.io.readers.tiff import checking_pages
from distrecon.io.volume import open_volume, to_array
from distrecon.numerics.arrays import Floats

_PICTURES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_TIFFS = (".tif", ".tiff")
_ENDINGS = (*_PICTURES, *_TIFFS, ".npy")
_FORMATS = "PNG, JPEG, TIFF or NPY"


@dataclass(frozen=True)
class Image:
    """An image in the layout (c, z, y, x), with what it takes to restore its own layout."""

    name: str
    values: Floats
    """The pixels as (c, z, y, x). Integers are scaled to 0..1 by their type."""
    shape: tuple[int, ...]
    """The shape in which the image was given, without its opacity."""
    colour: bool = False
    """Whether the last axis of `shape` is red, green and blue."""
    opacity: Floats | None = None
    deep: bool = False
    """Whether the pixels had more than 8 bits."""

    def arranged(self, values: Floats) -> Floats:
        """Return values (c, z, y, x) in the layout that the image came in."""
        pixels = (np.moveaxis(values, 0, -1) if self.colour else values).reshape(self.shape)
        if self.opacity is None:
            return pixels
        return np.concatenate([pixels.reshape(*self.opacity.shape[:-1], -1), self.opacity], -1)


def as_image(array: NDArray[Any], name: str, colour: bool | None = None) -> Image:
    """Return an `Image` of an array (y, x), (z, y, x) or (c, z, y, x).

    Unless `colour` says otherwise, a last axis of 3 or 4 is taken for colour.
    """
    if array.dtype.kind not in "buif" or not 2 <= array.ndim <= 4 or not array.size:
        raise InputError(
            f"{name}: this is {array.dtype} of shape {array.shape}, but an image is real numbers "
            "with 2 to 4 axes. Save it as (y, x), (y, x, 3), (z, y, x) or (c, z, y, x)."
        )
    with np.errstate(over="ignore"):
        pixels = array.astype(np.float32)
    if array.dtype.kind in "ui":
        pixels /= np.iinfo(array.dtype).max
    if colour is None:
        colour = array.ndim > 2 and array.shape[-1] in (3, 4)
    opacity = None
    if colour and array.shape[-1] in (2, 4):
        pixels, opacity = pixels[..., :-1], pixels[..., -1:]
    planes = np.moveaxis(pixels, -1, 0) if colour else pixels
    channels = len(planes) if colour or planes.ndim == 4 else 1
    values = np.ascontiguousarray(planes).reshape(channels, -1, *planes.shape[-2:])
    return Image(name, values, pixels.shape, colour, opacity, array.dtype.itemsize > 1)


def read_image(location: str, colour: bool | None = None) -> Image:
    """Read an image file, or a volume that distrecon wrote. `colour` applies only to NPY."""
    if stores.kind_of(location) == "volume":
        return as_image(to_array(open_volume(location)), location, colour=False)
    inputs.record(path := Path(location))
    if not path.is_file():
        raise InputError(f"{location}: no such image. Give a local {_FORMATS} file.")
    ending = path.suffix.lower()
    if ending not in _ENDINGS:
        raise InputError(f"{path}: unknown format. Use {_FORMATS}.")
    with reading(path):
        if ending in _PICTURES:
            pixels = _read_picture(path)
            return as_image(pixels, location, colour=pixels.ndim == 3)
        if ending in _TIFFS:
            return _read_tiff(path)
        source = open_npy(path, None)
        pixels = np.empty(0, object) if source.dtype.hasobject else source.read(())
        return as_image(pixels, location, colour)


def read_images(location: str, notes: Notes) -> Iterator[Image]:
    """Read one image, or those in a folder and its subfolders, one at a time."""
    folder = Path(location)
    if not folder.is_dir() or stores.kind_of(location):
        yield read_image(location)
        return
    found: list[Path] = []
    strays: list[Path] = []
    for path in _entries(folder):
        known = path.is_dir() or path.suffix.lower() in _ENDINGS
        (found if known and not path.name.endswith(".preview.png") else strays).append(path)
    if not found:
        raise InputError(f"{folder}: this holds no {_FORMATS} file, and no volume. Check the path.")
    if strays:
        names = listing(path.name for path in strays)
        notes.add(f"Passed over {counted(len(strays), 'stray file')}: {names}.")
    yield from (read_image(str(path)) for path in found)


def _entries(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.glob("[!.]*"), key=natural_key):
        if not path.is_dir() or stores.kind_of(str(path)) == "volume":
            yield path
        elif not path.is_symlink() and not stores.kind_of(str(path)):
            yield from _entries(path)


def _read_picture(path: Path) -> NDArray[Any]:
    with PIL.Image.open(path) as stored:
        picture = PIL.ImageOps.exif_transpose(stored)
        if picture.mode in ("P", "PA", "CMYK", "YCbCr"):
            picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
        return np.asarray(picture)


def _read_tiff(path: Path) -> Image:
    with checking_pages(), tifffile.TiffFile(path) as file:
        series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
        if len({(each.shape, each.dtype) for each in series}) > 1:
            raise InputError(f"{path}: its pages differ in shape or type. Save them one by one.")
        axes = series[0].axes
        pixels = np.stack([each.asarray() for each in series])
    if colour := "S" in axes and pixels.shape[axes.index("S") + 1] <= 4:
        pixels = np.moveaxis(pixels, axes.index("S") + 1, -1)
    return as_image(pixels[0] if len(series) == 1 else pixels, str(path), colour)


def image_writer(location: str, image: Image, notes: Notes) -> Callable[[Floats, Path], None]:
    """Return write(pixels, path) for the format that `location` names, if it can hold the image."""
    ending = Path(location).suffix.lower()
    if ending not in _ENDINGS:
        raise InputError(f"{location}: the output is a local {_FORMATS} file. Rename it.")
    if ending in _PICTURES and math.prod(image.values.shape[image.colour : 2]) > 1:
        raise InputError(f"{location}: this format cannot hold a stack. Use .tif or .npy.")
    if _PICTURES.get(ending) == "JPEG" and image.opacity is not None:
        raise InputError(f"{location}: JPEG cannot hold transparency. Use .png or .tif.")

    def write(pixels: Floats, path: Path) -> None:
        if ending == ".npy":
            with path.open("wb") as file:
                signatures.write_npy_header(file, pixels.shape)
                file.write(pixels.astype("<f4").tobytes())
        elif ending in _TIFFS:
            rgb = image.colour and pixels.shape[-1] > 2
            kind: Any = "rgb" if rgb else "minisblack"
            # By way of memory, because NumPy can lose the end of a file on a full disk in silence.
            tifffile.imwrite(
                encoded := io.BytesIO(), pixels, photometric=kind, software=stores.software()
            )
            path.write_bytes(encoded.getbuffer())
        else:
            if np.mean((pixels < -0.1) | (pixels > 1.1)) > 0.01:
                notes.add(f"{location} is clipped to 0..1. A .tif or .npy would keep all values.")
            kind = np.uint16 if image.deep and not image.colour and ending == ".png" else np.uint8
            levels = np.rint(np.nan_to_num(pixels).clip(0, 1) * np.iinfo(kind).max).astype(kind)
            flat = levels.reshape(*image.values.shape[2:], -1)
            picture = PIL.Image.fromarray(flat[..., 0] if flat.shape[-1] == 1 else flat)
            (text := PngInfo()).add_text("Software", stores.software())
            marks = {"pnginfo": text, "comment": stores.software()}  # for PNG and for JPEG
            picture.save(path, _PICTURES[ending], quality=95, **marks)

    return write
