"""What the non-linear models share: they predict the camera's field, and fit its amplitude."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from distrecon.feedback import Doubt, counted
from distrecon.modalities.common.multislice.model import SMALL_PHASE, MultisliceModel
from distrecon.modalities.common.multislice.propagator import Optics
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.numerics import devices
from distrecon.operators.protocols import Comparison, Prediction

Back = Callable[[Tensor, Tensor], None]
"""back(cotangents, total) adds the gradient of Re⟨cotangents, fields⟩ to `total`."""

_FLOOR, _DARK_FLOOR = 0.02, 0.1  # of the background, and of a dark-field frame's own mean
_LEAST_FLOOR = 1e-7
_OPAQUE = 10.0  # of −log|t| in one slice
_DAMPING = 0.3  # of the gain on a frequency that all slices pass


class IntensityModel(MultisliceModel[BornModel]):
    """A non-linear model of an IDT scan."""

    def doubt(self, finished: Tensor) -> Doubt | None:
        g = self.linear.geometry
        loss = finished[1].abs() * (math.tau * g.z_um.step / g.wavelength_um)
        if not (count := int(self.communicator.all_reduce((loss > _OPAQUE).sum()[None]))):
            return self.linear.doubt(finished)
        return Doubt(
            "model",
            f"The solver has run away in {counted(count, 'voxel')}, whose kappa no frame could "
            "show. Check that dark-field frames have their exposures, by --calibrate auto or the "
            "key exposures. If the sample is very dense, try a higher --strength.",
        )


class IntensityOperator(ABC):
    """The `NonlinearOperator` with the residual 2·(√(|u|² + ε) − √(m + ε)).

    u is the camera's field, and m is I/B less the stray light, over the LED's brightness. Photon
    noise is even in amplitudes, for bright and dark frames alike. The floor ε keeps them smooth
    where there is no light.
    """

    def __init__(self, born: BornModel, frames: Sequence[int], device: torch.device) -> None:
        g, depths = born.geometry, born.geometry.z_um
        self._born, self._frames, self._device = born, np.array(frames), device
        leds = devices.constant(born.leds[self._frames], device, np.float32)
        self._tilts, (self._brightness, self._stray) = leds[:, :2], leds.T[2:, :, None, None]
        self._is_dark = g.is_dark_field[self._frames]
        self._optics = Optics(
            shape=born.volume_shape[2:],
            pixel=born.grid.voxel_um[1] / g.wavelength_um,
            medium_index=g.medium_index,
            thickness=depths.step / g.wavelength_um,
            last_depth=depths.last / g.wavelength_um,
            pupil_na=math.sqrt(born.pupil_squared),
            aberration=tuple(map(tuple, born.pupil.phase.tolist())),
        )
        self.small_change = SMALL_PHASE / (math.tau * self._optics.thickness * depths.count)

    @abstractmethod
    def _fields(self, x: Tensor) -> tuple[Tensor, Back]:
        """Return the camera's fields, and the way back to the volume."""

    def predict(self, x: Tensor) -> Prediction:
        fields, back = self._fields(x)
        return Prediction(
            self._as_frames(_intensity(fields)),
            lambda g, total: back(fields.mul_(2 * self._brightness * g), total),
        )

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        fields, back = self._fields(x)
        intensity, measured = (
            _intensity(fields),
            (frames + (1 - self._stray)).div_(self._brightness),
        )
        floor = self._floor(measured)
        amplitude = (intensity + floor).sqrt_()

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            back(fields.mul_(2 * gradient / amplitude), total)

        residual = measured.add_(floor).clamp_(min=floor / 4).sqrt_().sub_(amplitude).mul_(-2)
        return Comparison(residual, self._as_frames(intensity).sub_(frames), add_adjoint)

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Apply the Born model's (I + γBBᵀ)⁻¹, damped to allow for multiple scattering."""
        born = self._born.on_camera_grid
        gamma /= self._born.upsample**2
        gain = gamma * born.geometry.z_um.count * (2 * math.tau * self._optics.thickness) ** 2
        damping = 1 + _DAMPING * gain
        result = frames / (1 + gain / 2)  # Born's model knows nothing of dark-field frames
        if not self._is_dark.all():
            operator = born.operator(self._frames[~self._is_dark].tolist(), self._device)
            bright = devices.constant(np.flatnonzero(~self._is_dark), frames.device)
            shrunk = operator.shrunk_visible(frames[bright], gamma / damping, born.basis)
            result[bright] = shrunk / damping
        return result

    def _as_frames(self, intensity: Tensor) -> Tensor:
        return intensity.mul_(self._brightness).add_(self._stray - 1)

    def _floor(self, measured: Tensor) -> Tensor:
        if not self._is_dark.any():
            return measured.new_full((), _FLOOR)
        sums = torch.stack([measured.abs().nansum((1, 2)), measured.isfinite().sum((1, 2))])
        light, pixels = self._born.communicator.all_reduce(sums.double())
        own = (_DARK_FLOOR * light / pixels.clamp(min=1)).float().clamp_(_LEAST_FLOOR, _FLOOR)
        return own.where(devices.constant(self._is_dark, own.device), _FLOOR)[:, None, None]  # type: ignore[no-any-return]


def _intensity(fields: Tensor) -> Tensor:
    return fields.real.square().addcmul_(fields.imag, fields.imag)
