"""One block's multi-slice operator, which fits the frames' amplitudes."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.model import SMALL_PHASE
from distrecon.modalities.common.multislice.propagator import Optics, Propagator
from distrecon.modalities.common.multislice.sweep import Layers, Round, Sweep
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.numerics.sharding import SLICES, Sharding
from distrecon.operators.protocols import Comparison, Prediction

_FLOOR = 0.02  # of the background
_DAMPING = 0.3  # of the gain on a frequency that all slices pass


class IntensityOperator:
    """The `NonlinearOperator` with the residual 2·(√(|u|² + ε) − √(I/B + ε)).

    u is the camera's field. Photon noise is even in amplitudes, for bright and dark frames alike.
    The floor ε keeps them smooth where there is no light.
    """

    def __init__(self, born: BornModel, frames: Sequence[int], device: torch.device) -> None:
        g, depths = born.geometry, born.geometry.z_um
        self._born, self._frames, self._device = born, frames, device
        self._tilts = torch.tensor([g.illumination_na[frame] for frame in frames], device=device)
        self._optics = Optics(
            shape=born.volume_shape[2:],
            pixel=g.pixel_um / g.wavelength_um,
            medium_index=g.medium_index,
            thickness=depths.step / g.wavelength_um,
            last_depth=depths.last / g.wavelength_um,
            pupil_na=math.sqrt(born.pupil_squared),
        )
        workers = born.communicator.size
        self._depths = Sharding.even(SLICES, depths.count, workers)
        self._sweep = Sweep(
            born.communicator,
            len(frames),
            self._optics.shape,
            born.window,
            born.shardings(workers).frames,
            lambda group: Propagator.on(self._optics, self._tilts[group]),
        )
        self.small_change = SMALL_PHASE / (math.tau * self._optics.thickness * depths.count)

    def predict(self, x: Tensor) -> Prediction:
        fields, back = self._fields(x)
        return Prediction(
            _intensity(fields).sub_(1), lambda g, total: back(fields.mul_(2 * g), total)
        )

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        fields, back = self._fields(x)

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            back(fields.mul_(2 * gradient / _amplitude(fields)), total)

        measured = frames + 1
        misfit = _intensity(fields).sub_(measured)
        residual = _amplitude(fields).sub_(measured.clamp_(min=0).add_(_FLOOR).sqrt_()).mul_(2)
        return Comparison(residual, misfit, add_adjoint)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Apply the Born model's (I + γBBᵀ)⁻¹, damped to allow for multiple scattering."""
        born, g = self._born, self._born.geometry
        gain = g.z_um.count * (2 * math.tau * self._optics.thickness) ** 2
        damping = 1 + gamma * _DAMPING * gain
        operator = born.operator(self._frames, self._device)
        padded = frames.new_zeros(operator.frames_shape)
        padded[..., *operator.visible] = frames
        fit = operator.fit(frames.new_zeros(born.basis.shape), padded, gamma / damping, None)
        return (frames - fit[..., *operator.visible]).div_(damping)

    def _fields(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
        """Return the camera's fields, and the function back(cotangents, total)."""
        layers = _Slices(x, self._depths, self._born.communicator.rank)
        fields, exits = self._sweep.forward(layers, x.device)
        return fields, functools.partial(self._sweep.back, layers, exits)


@dataclass(frozen=True)
class _Slices(Layers):
    """The layers of a sample that stands still: the slices that this worker holds."""

    x: Tensor
    depths: Sharding
    rank: int

    def fetch(self, groups: Round) -> list[Tensor]:
        return [self.x[:, :, None]] * len(groups[self.rank])

    def accumulators(self, layers: Sequence[Tensor], total: Tensor) -> list[Tensor]:
        return [total[:, :, None]] * len(layers)

    def add_gradients(self, groups: Round, gradients: list[Tensor], total: Tensor) -> None:
        """Add nothing, because the accumulators are views of `total`."""


def _intensity(fields: Tensor) -> Tensor:
    return fields.real.square().addcmul_(fields.imag, fields.imag)


def _amplitude(fields: Tensor) -> Tensor:
    return _intensity(fields).add_(_FLOOR).sqrt_()
