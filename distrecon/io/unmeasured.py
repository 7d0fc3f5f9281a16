"""A geometry that has no frames, for those who only want its forward model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, NoReturn, Self

from pydantic import Field

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress
from distrecon.io.frame_set import FrameRecord, FrameSet, Geometry
from distrecon.validation import Record, Whole

Side = Annotated[Whole, Field(ge=1)]


class ShapeKey(Record):
    """The key that takes the place of `frames`."""

    frame_shape: tuple[Side, Side]
    """The rows and columns of one frame."""


@dataclass(frozen=True)
class Unmeasured(FrameSet):
    """The frames that a geometry describes. It refuses to read any."""

    geometry: Geometry
    frame_shape: tuple[int, int]
    is_complex: bool = False
    left_out: Mapping[int, str] = field(default_factory=dict)
    """The frames that an import would leave out whatever they showed, with the reason."""
    is_imported = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.geometry.frame_count, *self.frame_shape

    @property
    def planes(self) -> int:
        return 1 + self.is_complex

    @property
    def frame_source(self) -> Self:
        return self

    @property
    def records(self) -> Sequence[FrameRecord]:
        reasons = map(self.left_out.get, range(self.shape[0]))
        return [FrameRecord.unread(reason) for reason in reasons]

    def selected(self, frames: Sequence[int]) -> Self:
        left_out = {
            new: self.left_out[old] for new, old in enumerate(frames) if old in self.left_out
        }
        return replace(self, geometry=self.geometry.of_frames(frames), left_out=left_out)

    def read(self, *_: object) -> NoReturn:
        raise InputError("This is a geometry alone. Give the key frames in place of frame_shape.")

    def imported(self, location: str, source: str, notes: Notes, progress: Progress) -> NoReturn:
        self.read()
