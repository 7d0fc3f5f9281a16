"""The Zarr dataset: preprocessed frames with their geometry. docs/formats.md describes it."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from pydantic import Field, SerializeAsAny
from zarr.buffer.cpu import NDBuffer

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, Progress
from distrecon.io import inputs, stores
from distrecon.io.frame_set import FrameRecord, FrameSet, Geometry
from distrecon.io.read_errors import reading, retrying
from distrecon.losses.exposure import Exposure
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Window
from distrecon.validation import Record

_READS_AT_ONCE = 8  # to hide a disk's or a network's delay
MISSING = np.inf  # Zarr reads a lost chunk as the fill value, so that must not look like data


class Contents(Record):
    """A dataset's attributes."""

    geometry: SerializeAsAny[Geometry]
    frames: tuple[FrameRecord, ...]
    source: str
    notes: tuple[str, ...]
    software: str
    level: float | None = None
    """The `level` of the `Exposure`, if the dataset has one."""
    doubts: tuple[dict[str, Any], ...] = ()
    calibration: dict[str, Any] = Field(default_factory=dict)
    """The parts of the geometry that the import has measured."""
    smoothing: float = 0.0
    """The length in pixels of the filter of `numerics.smoothing` that the frames went through."""


@dataclass(frozen=True)
class Frames:
    """The `FrameSource` of a dataset. It is only an address, so any worker can be sent it."""

    location: str
    chosen: tuple[int, ...] | None = None
    """The stored frames that it consists of, if not all."""

    @functools.cached_property
    def _array(self) -> zarr.Array[Any]:
        with reading(location := self.location):
            array = retrying(location, lambda: stores.open_group(location, "r")["frames"])
            assert isinstance(array, zarr.Array)
            return array

    def __reduce__(self) -> tuple[type["Frames"], tuple[Any, ...]]:
        return Frames, (self.location, self.chosen)

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self._array.shape
        return count if self.chosen is None else len(self.chosen), rows, columns

    @property
    def is_complex(self) -> bool:
        return self._array.dtype.kind == "c"

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        array = self._array
        indices = indices if self.chosen is None else [self.chosen[i] for i in indices]
        sides = [len(range(size)[side]) for size, side in zip(self.shape[1:], region, strict=True)]
        values = arrays.empty((len(indices), sides[0], sides[1] * (1 + self.is_complex))).numpy()

        def read_frame(index: int, plane: Floats) -> None:  # twice as fast as indexing by a list
            selection, out = (index, *region), NDBuffer(plane)  # type: ignore[arg-type]
            retrying(self.location, array.get_basic_selection, selection, out=out)

        with reading(self.location), ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            list(pool.map(read_frame, indices, values.view(array.dtype)))
        if self.is_complex:
            values = np.stack([values[..., ::2], values[..., 1::2]], 1).reshape(-1, *sides)
        return _checked(values, self.location)


def _checked(values: Floats, location: str) -> Floats:
    if np.isinf(values).any():
        raise InputError(f"{location}: chunks of frames are missing. Copy or import it again.")
    return values


class Dataset(FrameSet):
    """A complete dataset."""

    is_imported = True

    def __init__(self, frames: Frames, contents: Contents) -> None:
        self.frames, self.contents, self.geometry = frames, contents, contents.geometry

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.frames.shape

    @property
    def planes(self) -> int:
        return 1 + self.frames.is_complex

    @property
    def frame_source(self) -> Frames:
        return self.frames

    @property
    def records(self) -> Sequence[FrameRecord]:
        return self.contents.frames

    @property
    def shared_files(self) -> list[str]:
        return [f"{self.frames.location}/zarr.json"]

    @property
    def digest(self) -> str:
        """A digest of the geometry and of the frames' records, which tells other data apart."""
        described = self.contents.model_dump_json(include={"geometry", "frames"})
        return hashlib.sha256(described.encode()).hexdigest()

    def imported(self, location: str, source: str, notes: Notes, progress: Progress) -> "Dataset":
        notes.add(*self.contents.notes)
        notes.doubt(*(Doubt(**doubt) for doubt in self.contents.doubts))
        return self

    def narrowed(self, rows: slice, options: Any) -> "Dataset":
        for name in filter(options.is_changed, options.for_import):
            raise InputError(
                f"--{name} acts on raw frames, and this dataset has been imported already. Drop "
                "it, or give the scan itself as the input."
            )
        return self

    def selected(self, frames: Sequence[int]) -> "Dataset":
        records = tuple(self.records[frame] for frame in frames)
        if all(record.left_out for record in records):
            raise InputError("--frames and --exclude leave only unusable frames. Keep more.")
        chosen = {"geometry": self.geometry.of_frames(frames), "frames": records}
        return Dataset(
            Frames(self.frames.location, tuple(frames)), self.contents.model_copy(update=chosen)
        )

    def describe(self) -> dict[str, Any]:
        usable = [frame for frame in self.records if frame.left_out is None]
        return {
            "format_version": stores.version_of(self.frames.location),
            **super().describe(),
            "frames_usable": len(usable),
            "left_out": self.left_out(),
            "bad_pixels": sum(frame.bad_pixels for frame in usable),
            "source": self.contents.source,
            "notes": list(self.contents.notes),
            "doubts": list(self.contents.doubts),
            "calibration": self.contents.calibration,
        }

    def left_out(self) -> list[dict[str, Any]]:
        """List the frames that cannot be used, each with its index, name and reason."""
        return [
            {"index": index, "name": frame.name, "reason": frame.left_out}
            for index, frame in enumerate(self.records)
            if frame.left_out
        ]

    def exposure(self, window: Window) -> Exposure | None:
        if self.contents.level is None:
            return None
        location = self.frames.location
        with reading(location):
            array: Any = stores.open_group(location, "r")["exposure"]
            dark, *beam = _checked(retrying(location, array.__getitem__, (..., *window)), location)
        return Exposure(beam[0] if beam else None, dark, self.contents.level)


class StreamedDataset(Dataset):
    """A dataset that is never written. Its frames come from the raw scan, in this process alone."""

    def __init__(self, frames: Any, contents: Contents, exposure: Exposure, first_row: int) -> None:
        """`frames` are a `FrameSource` with a `shape`. The exposure begins with `first_row`."""
        super().__init__(frames, contents)
        self._exposure, self._first_row = exposure, first_row

    @property
    def shared_files(self) -> list[str]:
        return []

    def exposure(self, window: Window) -> Exposure:
        part = slice(window[0].start - self._first_row, window[0].stop - self._first_row), window[1]
        beam, dark = self._exposure.beam, self._exposure.dark[part]
        return Exposure(None if beam is None else beam[part], dark, self._exposure.level)


def open_dataset(
    location: str, geometries: Mapping[str, Callable[[Any, str], Geometry]]
) -> Dataset:
    """Open a dataset and check its attributes. `geometries` reads each modality's, by name."""
    inputs.record(location)
    with reading(location):
        stored = stores.read_contents(location, "dataset")
        if (modality := stored["geometry"]["modality"]) not in geometries:
            raise InputError(
                f"{location}: its modality {modality!r} is unknown. Upgrade distrecon."
            )
    geometry = geometries[modality](stored["geometry"], f"{location}: its geometry")
    contents = Contents.checked({**stored, "geometry": geometry}, location)
    dataset = Dataset(Frames(location), contents)
    if not dataset.shape[0] == len(contents.frames) == contents.geometry.frame_count:
        raise InputError(
            f"{location}: it holds {dataset.shape[0]} frames, but describes {len(contents.frames)} "
            f"and has the geometry of {contents.geometry.frame_count}. Import it again."
        )
    return dataset
