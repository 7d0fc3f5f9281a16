"""What the planner and the pipeline see of a scan, whether it is imported or still raw."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress
from distrecon.io.frame_sources import FrameSource
from distrecon.losses.exposure import Exposure
from distrecon.operators.protocols import Window
from distrecon.validation import Record

if TYPE_CHECKING:
    from distrecon.io.dataset import Dataset


class Geometry(Record):
    """How a scan was taken. Each modality has a subclass, whose field `modality` is its name."""

    if TYPE_CHECKING:  # a field here would come first in the JSON that checkpoints have a hash of
        modality: str
    per_frame: ClassVar[frozenset[str]] = frozenset()
    """The fields that have an entry for each frame. Summaries leave them out."""

    @property
    @abstractmethod
    def frame_count(self) -> int:
        """The number of frames that the geometry describes."""

    def of_frames(self, frames: Sequence[int]) -> Self:
        """Return the geometry of the frames with these indices alone."""
        given = {key: values for key in self.per_frame if (values := getattr(self, key))}
        chosen = {key: tuple(values[i] for i in frames) for key, values in given.items()}
        return self.model_copy(update=chosen)

    def caution(self, frames: Sequence[int]) -> str | None:
        """Return a warning if the frames with these indices sample the volume badly."""
        return None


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

    @classmethod
    def unread(cls, left_out: str | None = None) -> Self:
        """Return the record of a frame whose pixels are unknown."""
        return cls(name="", left_out=left_out, background=1, noise=0, bad_pixels=0)


class FrameSet(ABC):
    """Frames with their geometry: a `Dataset`, or a raw `Scan` that stands in for one."""

    geometry: Geometry
    is_imported: ClassVar[bool]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The size along (frame, row, column)."""

    @property
    @abstractmethod
    def planes(self) -> int:
        """The number of real planes in a frame, which is two for a complex one."""

    @property
    @abstractmethod
    def frame_source(self) -> FrameSource:
        """The corrected frames. Before the import, noise stands in for them."""

    @property
    @abstractmethod
    def records(self) -> Sequence[FrameRecord]:
        """What is known of each frame. Before the import, all seem usable and free of noise."""

    @abstractmethod
    def imported(self, location: str, source: str, notes: Notes, progress: Progress) -> "Dataset":
        """Return the dataset, and add the import's notes. A raw scan writes it to `location`."""

    def streamed_passes(self, slabs: Sequence[int]) -> float:
        """Return how often the raw frames are read, if `streamed` in slabs of so many rows."""
        return math.inf

    def streamed(self, source: str, notes: Notes, progress: Progress) -> "Dataset":
        """Return a dataset that is not written, but reads and corrects the raw frames on demand."""
        raise NotImplementedError

    @property
    def import_bytes(self) -> int:
        """The size of the dataset that has yet to be written."""
        return 0

    @property
    def shared_files(self) -> list[str]:
        """Files that show whether a node can read the frames. Only the driver reads a raw scan."""
        return []

    def exposure(self, window: Window) -> Exposure | None:
        """Read the exposure of this part of the frames, if it is known."""
        return None

    def selected(self, frames: Sequence[int]) -> Self:
        """Return the frames with these indices alone, which come in rising order."""
        raise InputError("This kind of scan must be imported before its frames can be chosen.")

    def with_geometry(self, geometry: Geometry) -> Self:
        """Return the same frames for models that take this geometry, such as a calibrated one."""
        object.__setattr__(frames := copy.copy(self), "geometry", geometry)
        return frames

    def as_first_released(self) -> Self:
        """Return the frames as release 0.1 made them of a sound scan, for its checkpoints."""
        return self

    def narrowed(self, rows: slice, options: Any) -> Self:
        """Return the frames for a run that needs only these rows, and has these model options."""
        return self

    def describe(self) -> dict[str, Any]:
        """Return what `info` says of the frames."""
        return {
            "modality": self.geometry.modality,
            "shape": list(self.shape),
            "frames": self.shape[0],
            "geometry": self.geometry.model_dump(mode="json", exclude={"modality"}),
        }
