"""The frames and facts of a CT scan, wherever they were read from."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
    exposures: Sequence[float] | None = None
    """Each projection's dose over that of the flats at its time, where the two differ."""
    shifts: Sequence[tuple[float, float]] | None = None
    """How many rows and columns each projection shows the sample away from its usual place."""
    energy_kev: float | None = None
    propagation_mm: float | None = None

    def select(self, indices: Sequence[int]) -> "Recording":
        """Return the recording of these projections alone, which come in rising order."""
        fields: dict[str, Any] = {
            name: np.asarray(values)[list(indices)]
            for name in ("angles_deg", "exposures", "shifts")
            if (values := getattr(self, name)) is not None
        }
        if self.flat_times is not None:
            fields["flat_times"] = np.searchsorted(indices, self.flat_times).tolist()
        return dataclasses.replace(self, frames=self.frames.select(indices), **fields)

    def transposed(self) -> "Recording":
        """Return the recording whose rows are the columns of this one."""
        stacks = (each and each.transposed() for each in (self.frames, self.flats, self.darks))
        fields: dict[str, Any] = dict(zip(("frames", "flats", "darks"), stacks, strict=True))
        shifts = None if self.shifts is None else np.asarray(self.shifts)[:, ::-1].tolist()
        return dataclasses.replace(self, shifts=shifts, **fields)

    def of_rows(self, rows: slice) -> "Recording":
        """Return the recording of these rows alone."""
        flats, darks = (stack and stack.of_rows(rows) for stack in (self.flats, self.darks))
        return dataclasses.replace(self, frames=self.frames.of_rows(rows), flats=flats, darks=darks)
