"""One block's multi-slice operator, in which tilted waves cross the volume's own slices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.model import SMALL_PHASE
from distrecon.modalities.common.multislice.propagator import Optics, Propagator
from distrecon.modalities.common.multislice.slices import Slices
from distrecon.modalities.common.multislice.sweep import Sweep
from distrecon.modalities.odt.operators.field_operator import FieldOperator
from distrecon.modalities.odt.scanned.model import ScannedModel
from distrecon.modalities.odt.scanned.operator import ScannedOperator
from distrecon.numerics.sharding import SLICES, Sharding

_DAMPING = 0.3  # of the gain on a frequency that all slices pass


class ScannedFieldOperator(FieldOperator):
    """The `FieldOperator` of a sample that stands still."""

    _linear: ScannedOperator

    def __init__(self, rytov: ScannedModel, frames: Sequence[int], device: torch.device) -> None:
        self._basis, self._linear = rytov.basis, rytov.operator(frames, device)
        slices, first_depth, thickness, index, pupil_na = rytov.slab
        last_depth, tilts = first_depth + (slices - 1) * thickness, self._linear.tilts.float()
        optics = Optics(
            rytov.basis.sides, rytov.basis.pixel, index, thickness, last_depth, pupil_na
        )
        self._sweep = Sweep(
            rytov.communicator,
            len(frames),
            optics.shape,
            self._linear.visible,
            rytov.shardings(1).frames,
            lambda group: Propagator.on(optics, tilts[group]),
        )
        self._layers = lambda x: Slices(x, Sharding.even(SLICES, slices, 1), rank=0)
        self._gain = slices * (math.tau * thickness) ** 2
        self.small_change = SMALL_PHASE / (math.tau * thickness * slices)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Apply Rytov's (I + γBBᵀ)⁻¹, damped to allow for multiple scattering."""
        damping = 1 + gamma * _DAMPING * self._gain
        return self._linear.shrunk_visible(frames, gamma / damping, self._basis) / damping
