"""A raw scan, and how it is streamed into a new dataset."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec

from distrecon.feedback import Notes, Progress
from distrecon.io import stores
from distrecon.io.dataset import MISSING, Contents, Dataset, Frames
from distrecon.io.frame_set import FrameRecord, FrameSet, Geometry
from distrecon.io.frame_sources import StandIn
from distrecon.losses.exposure import Exposure

_CHUNK_PIXELS, _WIDEST_CHUNK = 2**18, 2048
_BAND_PIXELS, _LEAST_BAND_ROWS = 2**16, 16


class Imported(NamedTuple):
    """What the import found out, besides the frames' values."""

    geometry: Geometry
    frames: Sequence[FrameRecord]
    exposure: Exposure | None = None
    calibration: Mapping[str, Any] = {}
    """The parts of the geometry that were measured, and not given."""
    smoothing: float = 0.0

    def contents(self, source: str, notes: Notes) -> Contents:
        """Return a dataset's attributes."""
        return Contents(
            geometry=self.geometry,
            frames=tuple(self.frames),
            source=source,
            notes=tuple(notes),
            software=stores.software(),
            level=self.exposure.level if self.exposure else None,
            doubts=tuple(doubt._asdict() for doubt in notes.doubts),
            calibration=dict(self.calibration),
            smoothing=self.smoothing,
        )


class Scan(FrameSet):
    """Raw frames whose headers and geometry have been checked, but whose pixels are unread."""

    is_imported = False
    is_complex: ClassVar[bool] = False
    is_read_by_rows: ClassVar[bool] = False
    """Whether runs read a few whole rows at a time, so that chunks are narrow bands in one file."""

    @abstractmethod
    def preprocess(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        """Pass each frame's index and rows to `write`, from any thread. NaN marks a bad pixel."""

    @property
    def rows(self) -> slice:
        """The rows that are imported. The others take no space in the dataset."""
        return slice(0, self.shape[1])

    @property
    def planes(self) -> int:
        return 1 + self.is_complex

    @property
    def frame_source(self) -> StandIn:
        return StandIn(self.planes)

    @property
    def records(self) -> Sequence[FrameRecord]:
        return [FrameRecord.unread()] * self.shape[0]

    @property
    def import_bytes(self) -> int:
        frames, _, columns = self.shape
        return 4 * self.planes * frames * int(self.rows.stop - self.rows.start) * columns

    def imported(self, location: str, source: str, notes: Notes, progress: Progress) -> Dataset:
        stores.need_space(location, self.import_bytes)
        group, rows = stores.create(location, "dataset"), self.rows
        array = self._create(group, "frames", self.shape[0])
        found = self.preprocess(
            lambda index, values: array.__setitem__((index, rows), values), progress
        )
        if exposure := found.exposure:
            planes = [plane for plane in (exposure.dark, exposure.beam) if plane is not None]
            self._create(group, "exposure", len(planes))[:, rows] = np.stack(planes)
        contents = found.contents(source, notes)
        attributes = contents.model_dump(mode="json", exclude=None if exposure else {"level"})
        stores.mark_complete(group, attributes)
        return Dataset(Frames(location), contents)

    def _create(self, group: zarr.Group, name: str, count: int) -> Any:
        """Create an array of so many frames."""
        _, rows, columns = self.shape
        width = stores.even_chunk(columns, _WIDEST_CHUNK)  # wide, because a shard reads whole rows
        chunks = 1, stores.even_chunk(rows, _CHUNK_PIXELS // width), width
        shards = None
        if self.is_read_by_rows:
            band = min(max(_BAND_PIXELS // columns, _LEAST_BAND_ROWS), rows)
            chunks = 1, band, columns
            if band < rows:  # one file for each frame
                shards = 1, math.ceil(rows / band) * band, columns
        return group.create_array(
            name,
            shape=(count, rows, columns),
            dtype="complex64" if self.is_complex else "float32",
            chunks=chunks,
            shards=shards,
            compressors=Crc32cCodec(),  # noisy floats hardly compress
            fill_value=MISSING,
            dimension_names=("frame", "row", "column"),
            chunk_key_encoding={"name": "default", "separator": "."},
        )
