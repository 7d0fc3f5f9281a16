"""The frames and facts of a CT scan, wherever they were read from."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from distrecon.io.stack import Stack
from distrecon.modalities.common.rotation import Angles


@dataclass(frozen=True)
class Recording:
    """The stacks and metadata of a CT scan. None stands for what the file does not say."""

    frames: Stack
    angles_deg: Angles | None = None
    flats: Stack | None = None
    darks: Stack | None = None
    flat_times: Sequence[int] | None = None
    """For each flat, how many projections were taken before it."""
    pixel_um: float | None = None
    seconds: Sequence[float] | None = None
    """Each projection's exposure, if it was recorded."""
    flat_seconds: float | None = None

    def of_rows(self, rows: slice) -> "Recording":
        """Return the recording of these rows alone."""
        flats, darks = (stack and stack.of_rows(rows) for stack in (self.flats, self.darks))
        return dataclasses.replace(self, frames=self.frames.of_rows(rows), flats=flats, darks=darks)
