"""One block's multi-slice operator, which turns the volume for each view."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.model import SMALL_PHASE
from distrecon.modalities.common.multislice.propagator import Optics, Propagator
from distrecon.modalities.common.multislice.sweep import Sweep
from distrecon.modalities.odt.operators.ewald import STEEPEST
from distrecon.modalities.odt.operators.rotated_layers import RotatedLayers
from distrecon.modalities.odt.operators.rytov_model import RytovModel
from distrecon.operators.protocols import Comparison, Prediction


class FieldOperator:
    """The `NonlinearOperator` with the residual (u − u_measured)·exp(−i·the measured phase).

    That does not depend on how the phase was unwrapped. Layers are one voxel thick.
    """

    def __init__(self, rytov: RytovModel, frames: Sequence[int], device: torch.device) -> None:
        g, (_, slices, side, _) = rytov.geometry, rytov.volume_shape
        voxel = rytov.binning * g.pixel_um / g.wavelength_um
        shape, last_depth = (slices, rytov.cap.width), voxel * (side - 1) / 2
        optics = Optics(shape, voxel, g.medium_index, voxel, last_depth, STEEPEST * g.medium_index)
        propagator = Propagator.on(optics, torch.zeros((1, 2), device=device))
        self._linear = rytov.operator(frames, device)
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
            angles_rad=torch.tensor(self._linear.angles_rad, dtype=torch.float32, device=device),
            across=torch.arange(shape[1], device=device) - (first + rytov.centre),
        )
        self.small_change = SMALL_PHASE / (math.tau * voxel * side)

    def predict(self, x: Tensor) -> Prediction:
        """Return log u, whose phase takes its whole turns from Rytov's model."""
        linear = self._linear
        phase = linear.forward(linear.cap.basis.analyse(x))[1::2, *linear.visible]
        fields, exits = self._sweep.forward(layers := self._layers(x), x.device)

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            cotangents = torch.complex(gradient[::2], gradient[1::2]) / fields.conj()
            self._sweep.back(layers, exits, cotangents, total)

        logs = fields.log()
        logs.imag += math.tau * ((phase - logs.imag) / math.tau).round()
        return Prediction(_planes(logs), add_adjoint)

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        measured = torch.complex(frames[::2], frames[1::2])
        unwind = torch.polar(torch.ones_like(measured.real), -measured.imag.nan_to_num())
        fields, exits = self._sweep.forward(layers := self._layers(x), x.device)
        fields *= unwind

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            cotangents = torch.complex(gradient[::2], gradient[1::2]) * unwind.conj()
            self._sweep.back(layers, exits, cotangents, total)

        unseen = 0 * frames  # NaN in either part
        residual = _planes(fields - measured.real.exp()) + unseen
        return Comparison(residual, _planes(fields.log() - measured.real) + unseen, add_adjoint)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        return self._linear.precondition(frames, gamma)


def _planes(fields: Tensor) -> Tensor:
    return torch.view_as_real(fields).movedim(-1, 1).flatten(0, 1)
