"""How large a phase each linear model holds for."""

import math
from typing import NamedTuple

from torch import Tensor

from distrecon.modalities.common.optics import phase_caution


class PhaseLimit(NamedTuple):
    """A model's largest phase, and the model to use beyond it."""

    radians: float
    model: str
    better: str

    def caution(self, phase: Tensor) -> str | None:
        """Return a warning if the phase along many rays is beyond the limit."""
        return phase_caution(phase, *self)


RYTOV = PhaseLimit(math.tau, "rytov", "multislice")
BORN = PhaseLimit(0.7, "born", "rytov")
"""The phase that this model recovers levels off near 1 rad, however large the true one is."""
