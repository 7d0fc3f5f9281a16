"""One block's operator for a sample of one thin slice: the model of Fourier ptychography.

Each LED shifts another disc of the transmission's spectrum into the pupil. So a block takes one
transform on the volume's grid, and then only one on the camera's grid for each frame.
Zheng, Horstmeyer and Yang, "Wide-field, high-resolution Fourier ptychographic microscopy".
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.multislice.layers import transmit, transmit_back
from distrecon.modalities.common.multislice.propagator import camera_transfer
from distrecon.modalities.idt.operators.intensity import Back, IntensityModel, IntensityOperator
from distrecon.numerics import arrays, devices
from distrecon.operators.protocols import Comparison

_BRIGHTEST = 2.0  # an intensity, over the background


class ThinModel(IntensityModel):
    """The model of one thin slice. Its transforms span the whole slice, so it has no shards."""

    @property
    def most_shards(self) -> int:
        return 0

    def for_first_passes(self, frames: Sequence[int]) -> Self:
        return self


class ThinOperator(IntensityOperator):
    """The operator of a slice whose transmission is the same from every direction."""

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        """Compare as usual, but damp the gradient of voxels that transmit far more than the medium.

        Their gain grows exponentially, and one long step would leave them opaque for ever.
        """
        residual, misfit, add_adjoint = super().compare(x, frames)

        def add_damped(gradient: Tensor, total: Tensor) -> None:
            add_adjoint(gradient, own := arrays.zeros(x.shape, x.device))
            excess = (x[1] * (-2 * math.tau * self._optics.thickness)).sub_(math.log(_BRIGHTEST))
            total.addcmul_(own, excess.clamp_(min=0).neg_().exp_())

        return Comparison(residual, misfit, add_damped)

    def _fields(self, x: Tensor) -> tuple[Tensor, Back]:
        camera = self._born.on_camera_grid
        shape, seen = camera.volume_shape[2:], (..., *camera.window)
        boxes, transfer = self._pupils()
        path = x.new_full((1,), math.tau * self._optics.thickness)
        t = arrays.complex_zeros(x.shape[1:], x.device).fill_(1)
        transmit(t, x, path)
        spectrum = torch.fft.fftshift(torch.fft.fft2(t[0], norm="forward"))
        passed = torch.stack([spectrum[box] for box in boxes]).mul_(transfer)
        fields = torch.fft.ifft2(_folded(passed, shape), norm="forward")

        def back(cotangents: Tensor, total: Tensor) -> None:
            fields.zero_()[seen] = cotangents
            parts = _repeated(torch.fft.fft2(fields), transfer.shape[1:]) * transfer.conj()
            spectrum.zero_()
            for box, part in zip(boxes, parts, strict=True):
                spectrum[box] += part
            transmit_back(t, torch.fft.ifft2(torch.fft.ifftshift(spectrum))[None], x, path, total)

        return fields[seen].clone(), back

    def _pupils(self) -> tuple[list[tuple[slice, slice]], Tensor]:
        """Return each frame's box of the centred spectrum, and its transfer function there."""
        optics, spans, frequencies = self._optics, [], []
        for side, tilts in zip(optics.shape, self._born.leds[self._frames, :2].T, strict=True):
            step = 1 / (side * optics.pixel)
            size = min(2 * math.ceil(optics.pupil_na / step) + 2, side)
            starts = (side // 2 - np.ceil(tilts / step) - (size // 2 - 1)).clip(0, side - size)
            spans.append([slice(start, start + size) for start in starts.astype(int).tolist()])
            na = (starts[:, None] - side // 2 + np.arange(size)) * step
            frequencies.append(devices.constant(na, self._device, np.float32))
        return list(zip(*spans, strict=True)), camera_transfer(optics, self._tilts, *frequencies)


def _folded(spectra: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return the spectra of the fields' samples on a grid of this shape, up to a shift."""
    folded = spectra.new_zeros((len(spectra), *shape))
    for band in spectra.split(shape[0], 1):
        for part in band.split(shape[1], 2):
            folded[:, : part.shape[1], : part.shape[2]] += part
    return folded


def _repeated(spectra: Tensor, shape: torch.Size) -> Tensor:
    """Return the adjoint of `_folded`, for spectra that had this shape."""
    counts = [math.ceil(a / b) for a, b in zip(shape, spectra.shape[1:], strict=True)]
    return (spectra.tile(counts) if max(counts) > 1 else spectra)[:, : shape[0], : shape[1]]
