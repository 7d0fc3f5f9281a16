"""Propagate plane waves through a stack of layers, and their adjoint fields back."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.layers import transmit, transmit_back
from distrecon.numerics import arrays, devices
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
    aberration: tuple[tuple[float, ...], ...] = ()
    """The pupil's phase in radians, as the coefficients c[i][j] of na_rowⁱ·na_colʲ."""


@dataclass(frozen=True)
class Propagator:
    """Plane waves, each carried without its own tilt so that it need not lie on the grid.

    Evanescent waves keep their size. That makes each step unitary, so the way back recovers the
    fields if they were not kept. Layers are (2, depth, 1 or frame, row, column).
    """

    paths: Tensor
    """The phase k0·dz/cos θ that a unit of delta_n adds in one layer, for each frame."""
    step: FourierFilter
    """The transfer function from one layer to the next."""
    camera: FourierFilter
    """The transfer function from the last layer, through the pupil, to the plane in focus."""

    @staticmethod
    def on(optics: Optics, tilts: Tensor) -> "Propagator":
        """Return the propagator of waves with tilts (frame, na_row or na_col), on their device."""
        rows, columns = (
            torch.fft.fftfreq(n, optics.pixel, device=tilts.device)[None] for n in optics.shape
        )
        axial = (optics.medium_index**2 - tilts.square().sum(1)).sqrt()
        rate = _rate(optics, tilts, rows, columns)[0]
        return Propagator(
            math.tau * optics.thickness * optics.medium_index / axial,
            FourierFilter(_phasor(rate.mul_(optics.thickness))),
            FourierFilter(camera_transfer(optics, tilts, rows, columns)),
        )

    def advance(
        self, fields: Tensor, layers: Tensor, first: int = 0, kept: Tensor | None = None
    ) -> Tensor:
        """Return the fields (frame, row, column) behind these layers. Those given are used up.

        `first` counts the layers that the fields have already passed. `kept` (depth, frame, row,
        column) receives the fields behind each layer, which saves `back` half of its transforms.
        """
        paths = self.paths.expand(len(fields)).contiguous()
        for z in range(layers.shape[1]):
            fields = self.step.apply(fields) if first + z else fields
            transmit(fields, _layer(layers, z), paths)
            if kept is not None:
                arrays.copy(fields, kept[z])
        return fields

    def back(
        self,
        fields: Tensor,
        adjoints: Tensor,
        layers: Tensor,
        total: Tensor,
        first: int = 0,
        turn: Turn = nullcontext,
        kept: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Undo `advance` on the fields, and apply its adjoint to `adjoints`. Both are used up.

        The gradient of Re⟨adjoints, fields⟩ for each layer is added to `total` within one `turn`.
        Each channel of a layer of `total` must be contiguous.
        """
        paths = self.paths.expand(len(fields)).contiguous()
        for z in reversed(range(layers.shape[1])):
            fields = fields if kept is None else kept[z]
            with turn():
                transmit_back(fields, adjoints, _layer(layers, z), paths, total[:, z])
            if first + z:
                adjoints = self.step.apply(adjoints, adjoint=True)
                if kept is None or not z:
                    fields = self.step.apply(fields, adjoint=True)
        return fields, adjoints


def camera_transfer(optics: Optics, tilts: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the transfer function from the last layer to the camera, as (frame, row, column).

    `rows` and `columns` are the frequencies along each axis, as (1 or frame, place).
    """
    rate, passed = _rate(optics, tilts, rows, columns)
    phase = rate.mul_(-optics.last_depth)
    if order := len(optics.aberration):
        down, across = (
            torch.linalg.vander(
                (na + tilt[:, None]).clamp_(-optics.pupil_na, optics.pupil_na), N=order
            )
            for na, tilt in zip((rows, columns), tilts.T, strict=True)
        )
        phase.baddbmm_(
            down @ devices.constant(optics.aberration, phase.device).to(phase), across.mT
        )
    return _phasor(phase).mul_(passed)


def _rate(optics: Optics, tilts: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return kz less the wave's own, and whether the pupil passes each frequency."""
    na_row, na_col = tilts.T[..., None, None]
    rows, columns = rows[:, :, None], columns[:, None]
    growth = rows * (rows + 2 * na_row) + columns * (columns + 2 * na_col)
    tilt = na_row**2 + na_col**2
    axial = (optics.medium_index**2 - tilt).sqrt()
    passed = growth <= optics.pupil_na**2 - tilt
    growth = growth.clamp_(max=axial**2)
    # In a form that does not cancel.
    return growth.div_((axial**2 - growth).sqrt_().add_(axial)).mul_(-math.tau), passed


def _layer(layers: Tensor, z: int) -> Tensor:
    return layers[:, z] if layers[0, z].is_contiguous() else layers[:, z].contiguous()


def _phasor(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())
