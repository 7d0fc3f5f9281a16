"""The depths to reconstruct, for a sample that stands still."""

import math
from typing import Self

from pydantic import Field, model_validator

from distrecon.modalities.common.optics import MICROMETRES, Depth
from distrecon.validation import Number, Record

MAX_SLICES = 4096


class DepthRange(Record):
    """Evenly spaced slices, `stop` included. Zero is the focal plane, and light goes toward +z."""

    start: Depth
    stop: Depth
    step: Number = Field(gt=0)

    @property
    def count(self) -> int:
        return math.floor((self.stop - self.start) / self.step + 1e-6) + 1

    @property
    def last(self) -> float:
        """The depth of the last slice, which is `stop` if the steps reach that exactly."""
        return self.start + (self.count - 1) * self.step

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.stop < self.start:
            raise ValueError(f"stop ({self.stop:g}) lies before start ({self.start:g}); swap them")
        steps = (self.stop - self.start) / self.step
        if steps >= MAX_SLICES:
            raise ValueError(
                f"this makes {steps + 1:,.0f} slices, and the limit is {MAX_SLICES}; "
                "use a larger step or a shorter range"
            )
        if not 1e-3 <= self.step <= 2e4:
            raise ValueError(f"a step of {self.step:g} is implausible; {MICROMETRES}")
        return self
