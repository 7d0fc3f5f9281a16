"""The approximate inverse of I + γBBᵀ that all projectors share."""

import math

from torch import Tensor

from distrecon.numerics.row_filters import fft_length, filtered, ramp
from distrecon.operators.protocols import PreconditionedOperator


class RampPreconditioned(PreconditionedOperator):
    """A projector whose views are spread evenly around an axis that is upright in the frames."""

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        # A ray meets itself along its length, and evenly spread views meet as 1/|f|.
        views, _, columns = self.frames_shape
        gains = self.usual_gain + views / (math.pi * ramp(fft_length(1.25 * columns)))
        return filtered(frames, 1 / (1 + gamma * gains))
