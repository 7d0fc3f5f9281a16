"""The photon counts behind a scan's values."""

from dataclasses import dataclass

import numpy as np

from distrecon.numerics.arrays import Floats


@dataclass(frozen=True)
class Exposure:
    """How a pixel's value y gives its counts: beam·exp(−y) + dark, or y + dark without a beam."""

    beam: Floats | None
    """The flat field minus the dark field, as (row, column)."""
    dark: Floats
    level: float
    """The counts that get the weight 1."""

    def of_rows(self, rows: slice) -> "Exposure":
        """Return the exposure of these rows. A single row stands for all."""
        dark = self.dark[rows] if len(self.dark) > 1 else self.dark
        return Exposure(None if self.beam is None else self.beam[rows], dark, self.level)


LINEAR = Exposure(None, np.zeros((1, 1), np.float32), 0.0)
"""The exposure of values that are counts themselves. Each block takes its mean as the level."""
