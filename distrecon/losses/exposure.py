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


LINEAR = Exposure(None, np.zeros((1, 1), np.float32), 0.0)
"""The exposure of values that are counts themselves. Each block takes its mean as the level."""
