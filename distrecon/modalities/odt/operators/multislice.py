"""One block's multi-slice operator, which turns the volume for each view."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.model import SMALL_PHASE
from distrecon.modalities.common.multislice.propagator import Optics, Propagator
from distrecon.modalities.common.multislice.sweep import Sweep
from distrecon.modalities.odt.operators.ewald import STEEPEST, EwaldOperator
from distrecon.modalities.odt.operators.field_operator import FieldOperator
from distrecon.modalities.odt.operators.rotated_layers import RotatedLayers
from distrecon.modalities.odt.operators.rytov_model import RytovModel
from distrecon.numerics import devices


class RotatedFieldOperator(FieldOperator):
    """The `FieldOperator` of a sample that turns. Layers are one voxel thick."""

    _linear: EwaldOperator

    def __init__(self, rytov: RytovModel, frames: Sequence[int], device: torch.device) -> None:
        g, (_, slices, side, _) = rytov.geometry, rytov.volume_shape
        voxel = rytov.binning * g.pixel_um / g.wavelength_um
        shape, last_depth = (slices, rytov.cap.width), voxel * (side - 1) / 2
        optics = Optics(shape, voxel, g.medium_index, voxel, last_depth, STEEPEST * g.medium_index)
        propagator = Propagator.on(optics, torch.zeros((1, 2), device=device))
        self._basis, self._linear = rytov.basis, rytov.operator(frames, device)
        first, communicator = (shape[1] - side) // 2, rytov.communicator
        visible = rytov.rows, slice(first, first + side)
        shardings = rytov.shardings(communicator.size)
        self._sweep = Sweep(
            communicator, len(frames), shape, visible, shardings.frames, lambda _: propagator
        )
        self._layers = functools.partial(
            RotatedLayers,
            communicator=communicator,
            slices=shardings.volume,
            angles_rad=devices.constant(self._linear.angles_rad, device, "f"),
            across=torch.arange(shape[1], device=device) - (first + rytov.centre),
        )
        self.small_change = SMALL_PHASE / (math.tau * voxel * side)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        return self._linear.precondition(frames, gamma)
