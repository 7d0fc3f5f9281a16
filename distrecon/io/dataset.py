"""The Zarr dataset: preprocessed frames with their geometry. docs/formats.md describes it."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.buffer.cpu import NDBuffer
from zarr.codecs import Crc32cCodec

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress
from distrecon.io import stores
from distrecon.io.read_errors import patiently, reading
from distrecon.losses.exposure import Exposure
from distrecon.modalities import MODALITIES, Geometry
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Window
from distrecon.validation import Record

_CHUNK_SIDE = 512
_BAND_PIXELS, _LEAST_BAND_ROWS = 2**16, 16
_READS_AT_ONCE = 8  # to hide a disk's or a network's delay
_MISSING = np.inf  # Zarr reads a lost chunk as the fill value, so that must not look like data


class FrameRecord(Record):
    """What the import found out about one frame."""

    name: str
    left_out: str | None
    """Why the frame is not used, or None if it is."""
    background: float
    """The mean of what the frame was divided by, in the camera's units."""
    noise: float
    """The standard deviation of the noise in the stored values."""
    bad_pixels: int


class Contents(Record):
    """A dataset's attributes."""

    geometry: Geometry
    frames: tuple[FrameRecord, ...]
    source: str
    notes: tuple[str, ...]
    software: str
    level: float | None = None
    """That of the `Exposure`, if the dataset has one."""


class Imported(NamedTuple):
    """What the import found out, besides the frames' values."""

    geometry: Geometry
    frames: Sequence[FrameRecord]
    exposure: Exposure | None = None


class Scan(Protocol):
    """Raw frames whose headers and geometry have been checked, but whose pixels are unread."""

    @property
    def geometry(self) -> Geometry:
        """The geometry of all frames."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frame, row, column)."""

    @property
    def rows(self) -> slice:
        """Those that are imported."""

    def narrowed(self, rows: slice, centre: float | None) -> "Scan":
        """Return the scan for one run, which needs only these rows and may know the centre."""

    def preprocess(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        """Pass each frame's index and rows to `write`, from any thread. NaN marks a bad pixel."""


@dataclass(frozen=True)
class Frames:
    """A dataset's pixels. It is only an address, so any worker can be sent it."""

    location: str

    @functools.cached_property
    def _array(self) -> zarr.Array[Any]:
        with reading(self.location):
            array = patiently(
                self.location, lambda: stores.open_group(self.location, "r")["frames"]
            )
            assert isinstance(array, zarr.Array)
            return array

    def __reduce__(self) -> tuple[type["Frames"], tuple[str]]:
        return Frames, (self.location,)

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self._array.shape
        return count, rows, columns

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        """Return this region of these frames. A complex one is two planes: real, imaginary."""
        array = self._array
        sides = [len(range(size)[side]) for size, side in zip(self.shape[1:], region, strict=True)]
        is_complex = array.dtype.kind == "c"
        values = arrays.empty((len(indices), sides[0], sides[1] * (1 + is_complex))).numpy()

        def read_frame(index: int, plane: Floats) -> None:  # twice as fast as indexing by a list
            selection, out = (index, *region), NDBuffer(plane)  # type: ignore[arg-type]
            patiently(self.location, array.get_basic_selection, selection, out=out)

        with reading(self.location), ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            list(pool.map(read_frame, indices, values.view(array.dtype)))
        if is_complex:
            values = np.stack([values[..., ::2], values[..., 1::2]], 1).reshape(-1, *sides)
        return _whole(values, self.location)


def _whole(values: Floats, location: str) -> Floats:
    if np.isinf(values).any():
        raise InputError(f"{location}: chunks of frames are missing. Copy or import it again.")
    return values


@dataclass(frozen=True)
class Dataset:
    """A complete dataset."""

    frames: Frames
    contents: Contents

    @property
    def geometry(self) -> Geometry:
        return self.contents.geometry

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.frames.shape

    def exposure(self, window: Window) -> Exposure | None:
        """Read the exposure of this part of the frames, if the dataset has one."""
        if self.contents.level is None:
            return None
        location = self.frames.location
        with reading(location):
            array: Any = stores.open_group(location, "r")["exposure"]
            dark, *beam = _whole(patiently(location, array.__getitem__, (..., *window)), location)
        return Exposure(beam[0] if beam else None, dark, self.contents.level)


def open_dataset(location: str) -> Dataset:
    """Open a dataset and check its attributes."""
    contents = Contents.checked(stores.read_contents(location, "dataset"), location)
    dataset = Dataset(Frames(location), contents)
    if not dataset.shape[0] == len(contents.frames) == contents.geometry.frame_count:
        raise InputError(
            f"{location}: it holds {dataset.shape[0]} frames, but describes {len(contents.frames)} "
            f"and has the geometry of {contents.geometry.frame_count}. Import it again."
        )
    return dataset


def write_dataset(
    scan: Scan, location: str, source: str, notes: Notes, progress: Progress
) -> Dataset:
    """Stream a scan into a new dataset. Rows that the scan leaves out take no space."""
    stores.need_space(location, import_bytes(scan))
    group, rows = stores.create(location, "dataset"), scan.rows
    array = _create(group, "frames", scan.shape, scan.geometry)
    geometry, records, exposure = scan.preprocess(
        lambda index, values: array.__setitem__((index, rows), values), progress
    )
    if exposure is not None:
        planes = np.stack([plane for plane in (exposure.dark, exposure.beam) if plane is not None])
        _create(group, "exposure", (len(planes), *scan.shape[1:]), geometry)[:, rows] = planes
    contents = Contents(
        geometry=geometry,
        frames=tuple(records),
        source=source,
        notes=tuple(notes),
        software=stores.software(),
        level=exposure.level if exposure else None,
    )
    stores.seal(group, contents.model_dump(mode="json", exclude=None if exposure else {"level"}))
    return Dataset(Frames(location), contents)


def import_bytes(source: Dataset | Scan) -> int:
    """Return the size of the dataset that has yet to be made."""
    if isinstance(source, Dataset):
        return 0
    planes = MODALITIES[source.geometry.modality].planes * source.shape[0]
    return 4 * planes * int(source.rows.stop - source.rows.start) * source.shape[2]


def _create(group: zarr.Group, name: str, shape: tuple[int, ...], geometry: Geometry) -> Any:
    """Create an array of frames in squares, or in bands if it will be read in slabs."""
    _, rows, columns = shape
    chunks = 1, stores.even_chunk(rows, _CHUNK_SIDE), stores.even_chunk(columns, _CHUNK_SIDE)
    shards = None
    modality = MODALITIES[geometry.modality]
    if modality.in_slabs:
        band = min(max(_BAND_PIXELS // columns, _LEAST_BAND_ROWS), rows)
        chunks = 1, band, columns
        shards = (1, math.ceil(rows / band) * band, columns) if band < rows else None  # one file
    return group.create_array(
        name,
        shape=shape,
        dtype="complex64" if modality.planes == 2 else "float32",
        chunks=chunks,
        shards=shards,
        compressors=Crc32cCodec(),  # noisy floats hardly compress
        fill_value=_MISSING,
        dimension_names=("frame", "row", "column"),
        chunk_key_encoding={"name": "default", "separator": "."},
    )
