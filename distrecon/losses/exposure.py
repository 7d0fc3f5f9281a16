"""How many photons stand behind a scan's values."""

from dataclasses import dataclass

import numpy as np

from distrecon.numerics.arrays import Floats


@dataclass(frozen=True)
class Exposure:
    """The counts at a pixel with the value y are beam·exp(−y) + dark, or y + dark if no beam is."""

    beam: Floats | None
    """(row, column): the flat less the dark."""
    dark: Floats
    level: float
    """The counts that get the weight 1."""


LINEAR = Exposure(None, np.zeros((1, 1), np.float32), 0.0)
"""For values that are counts themselves. Each block takes its own mean as the level."""
