"""Propagate plane waves through a stack of layers, and their adjoint fields back."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.layers import transmit, transmit_back
from distrecon.numerics import arrays
from distrecon.numerics.fourier_filter import FourierFilter
from distrecon.numerics.threads import Turn


class Optics(NamedTuple):
    """The grid, medium and pupil that all frames share. Lengths are in vacuum wavelengths."""

    shape: tuple[int, int]
    pixel: float
    medium_index: float
    thickness: float
    """The thickness of one layer."""
    last_depth: float
    """How far the last layer lies behind the plane that is in focus."""
    pupil_na: float


@dataclass(frozen=True)
class Propagator:
    """Plane waves, each carried without its own tilt so that it need not lie on the grid.

    Evanescent waves keep their size. That makes each step unitary, so the way back recovers the
    fields, and none is stored. Layers are (2, depth, 1 or frame, row, column).
    """

    shape: tuple[int, int]
    paths: Tensor
    """The phase k0·dz/cos θ that a unit of delta_n adds in one layer, for each frame."""
    step: FourierFilter
    """The transfer function from one layer to the next."""
    camera: FourierFilter
    """The transfer function from the last layer, through the pupil, to the plane in focus."""

    @staticmethod
    def on(optics: Optics, tilts: Tensor) -> "Propagator":
        """Return the propagator of waves with tilts (frame, na_row or na_col), on their device."""
        device = tilts.device
        rows, columns = (torch.fft.fftfreq(n, optics.pixel, device=device) for n in optics.shape)
        na_row, na_col = tilts.T[..., None, None]
        growth = rows[:, None] * (rows[:, None] + 2 * na_row) + columns * (columns + 2 * na_col)
        tilt = na_row**2 + na_col**2
        axial = (optics.medium_index**2 - tilt).sqrt()
        passed = (growth <= optics.pupil_na**2 - tilt).float()
        growth = growth.clamp_(max=axial**2)
        # kz less the wave's own, in a form that does not cancel.
        rate = growth.div_((axial**2 - growth).sqrt_().add_(axial)).mul_(-math.tau)
        return Propagator(
            optics.shape,
            (math.tau * optics.thickness * optics.medium_index / axial).flatten(),
            FourierFilter(_phasor(rate * optics.thickness)),
            FourierFilter(_phasor(rate * -optics.last_depth).mul_(passed)),
        )

    def through(self, layers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fields (frame, row, column) behind the last layer, and those at the camera."""
        frames = max(len(self.paths), layers.shape[2])
        fields = arrays.complex_zeros((frames, *self.shape), layers.device).add_(1)
        paths = self.paths.expand(frames).contiguous()
        for z in range(layers.shape[1]):
            fields = self.step.apply(fields) if z else fields
            transmit(fields, _layer(layers, z), paths)
        return fields, self.camera.apply(fields.clone())

    def back(
        self,
        layers: Tensor,
        exits: Tensor,
        cotangent: Tensor,
        total: Tensor,
        turn: Turn = nullcontext,
    ) -> None:
        """Add the gradient of Re⟨cotangent, the fields at the camera⟩ for the layers to `total`.

        `exits` are the fields behind the last layer. They and `cotangent` are overwritten. Each
        layer is added within one `turn`, and each channel of a layer of `total` must be contiguous.
        """
        fields, adjoints = exits, self.camera.apply(cotangent, adjoint=True)
        paths = self.paths.expand(len(exits)).contiguous()
        for z in reversed(range(layers.shape[1])):
            with turn():
                transmit_back(fields, adjoints, _layer(layers, z), paths, total[:, z])
            if z:
                fields, adjoints = (self.step.apply(u, adjoint=True) for u in (fields, adjoints))


def _layer(layers: Tensor, z: int) -> Tensor:
    return layers[:, z] if layers[0, z].is_contiguous() else layers[:, z].contiguous()


def _phasor(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())
