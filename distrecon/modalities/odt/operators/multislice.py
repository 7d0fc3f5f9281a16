"""One block's multi-slice operator, which turns the volume for each view."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.model import SMALL_PHASE, in_groups
from distrecon.modalities.common.multislice.propagator import Optics, Propagator
from distrecon.modalities.odt.operators.ewald import STEEPEST
from distrecon.modalities.odt.operators.rytov_model import RytovModel
from distrecon.numerics import threads
from distrecon.operators.protocols import Comparison

_BILINEAR, _ZEROS = 0, 0  # as torch numbers its modes


class FieldOperator:
    """The `NonlinearOperator` with the residual (u − u_measured)·exp(−i·the measured phase).

    That does not depend on how the phase was unwrapped. Layers are one voxel thick.
    """

    def __init__(self, rytov: RytovModel, frames: Sequence[int], device: torch.device) -> None:
        g, (_, slices, side, _) = rytov.geometry, rytov.volume_shape
        voxel = rytov.binning * g.pixel_um / g.wavelength_um
        shape, last_depth = (slices, rytov.cap.width), voxel * (side - 1) / 2
        optics = Optics(shape, voxel, g.medium_index, voxel, last_depth, STEEPEST * g.medium_index)
        self._propagator = Propagator.on(optics, torch.zeros((1, 2), device=device))
        self._groups = in_groups(len(frames), shape)
        self._linear = rytov.operator(frames, device)
        self._angles = torch.tensor(self._linear.angles_rad, dtype=torch.float32, device=device)
        first = (shape[1] - side) // 2
        self._seen = (..., rytov.rows, slice(first, first + side))
        self._across = torch.arange(shape[1], device=device) - (first + rytov.centre)
        self._along = torch.arange(side, device=device) - (side - 1) / 2
        self.small_change = SMALL_PHASE / (math.tau * voxel * side)

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        measured = torch.complex(frames[::2], frames[1::2])
        unwind = torch.polar(torch.ones_like(measured.real), -measured.imag.nan_to_num())
        exits = measured.new_empty((len(measured), *self._propagator.shape))
        fields = torch.empty_like(measured)

        def propagate(group: slice) -> None:
            exits[group], camera = self._propagator.through(_rotated(x, self._places(group)))
            fields[group] = camera[self._seen] * unwind[group]

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            cotangents = torch.complex(gradient[::2], gradient[1::2]) * unwind.conj()

            def propagate_back(number: int, turn: threads.Turn) -> None:
                group = self._groups[number]
                layers = _rotated(x, places := self._places(group))
                cotangent, gradients = torch.zeros_like(exits[group]), x.new_zeros(layers.shape)
                cotangent[self._seen] = cotangents[group]
                self._propagator.back(layers, exits[group], cotangent, gradients)
                del layers
                rotated_back = _rotated_back(gradients, x, places)
                with turn():
                    total.add_(rotated_back)

            threads.in_turns(propagate_back, len(self._groups))

        threads.for_each(propagate, self._groups)
        unseen = 0 * frames  # NaN in either part
        residual = _planes(fields - measured.real.exp()) + unseen
        return Comparison(residual, _planes(fields.log() - measured.real) + unseen, add_adjoint)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        return self._linear.precondition(frames, gamma)

    def _places(self, group: slice) -> Tensor:
        """Return the (x, y) in the volume, from −1 to 1, of each (layer, frame, column)."""
        cos, sin = self._angles[group, None].cos(), self._angles[group, None].sin()
        across, along = self._across, self._along[:, None, None]
        places = torch.stack([across * cos - along * sin, across * sin + along * cos], -1)
        return places.mul_(2 / len(self._along))


def _rotated(x: Tensor, places: Tensor) -> Tensor:
    """Interpolate the volume at `places`, into layers (2, depth, frame, row, column)."""
    grid = places.flatten(1, 2)[None]
    values = torch.grid_sampler_2d(x.flatten(0, 1)[None], grid, _BILINEAR, _ZEROS, False)
    return values.view(*x.shape[:2], *places.shape[:3]).movedim(1, 3)


def _rotated_back(layers: Tensor, x: Tensor, places: Tensor) -> Tensor:
    """Apply the adjoint of `_rotated` to layers, and return a volume of the shape of x."""
    grid, values = places.flatten(1, 2)[None], layers.movedim(3, 1).flatten(3).flatten(0, 1)[None]
    volume, _ = torch.ops.aten.grid_sampler_2d_backward(
        values, x.flatten(0, 1)[None], grid, _BILINEAR, _ZEROS, False, (True, False)
    )
    return volume.view(x.shape)  # type: ignore[no-any-return]


def _planes(fields: Tensor) -> Tensor:
    return torch.view_as_real(fields).movedim(-1, 1).flatten(0, 1)
