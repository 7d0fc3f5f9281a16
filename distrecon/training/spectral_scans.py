"""Random scans of a small periodic volume, whose data terms have closed forms in Fourier space.

They leave the same streaks, noise and unmeasured frequencies as CT, ODT and IDT do, at a fraction
of the cost. Their scales come from the same rules as those of a real run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from distrecon.operators.factors import MISSING_WEDGE, Factors
from distrecon.solvers.default_parameters import Moments
from distrecon.solvers.problem import Scales
from distrecon.training.generated import log_uniform

Filter = Callable[[Tensor], Tensor]

_CT_GAIN = 0.72  # of one view on one voxel
_DIFFRACTION_SHARE, _WEDGE_SHARE = 0.15, 0.05
_MEDIUM_INDEX, _LEDS = 1.33, 20


class SpectralScan(NamedTuple):
    """The data term ½‖A·x − y‖² of one channel (z, y, x)."""

    truth: Tensor
    normal: Filter
    """normal(x) returns AᵀA·x."""
    inverse: Callable[[float], Filter]
    """inverse(γ)(x) returns (I + γAᵀA)⁻¹·x."""
    back_projection: Tensor
    scales: Scales
    initial: Tensor
    least_error: float
    """A root mean square error that is too small to matter beside that of the scan."""
    sees_means: bool = True
    """Whether the frames show the mean of each slice."""
    factors: Factors = Factors()


def turning_scan(truth: Tensor, generator: Generator) -> SpectralScan:
    """Return a CT or ODT scan of a volume whose values span about 1."""
    side = truth.shape[-1]
    views = round(side * log_uniform(generator, 0.25, 1.6))
    span = generator.uniform(0.6, 0.85) if generator.random() < _WEDGE_SHARE else 1
    angles = math.pi * (generator.random() + span * torch.arange(views) / views)
    kz, ky, kx = _frequencies(truth)
    across = (ky[..., None] * angles.cos() - kx[..., None] * angles.sin()).abs()
    lateral = torch.hypot(ky, kx)
    gains, size = side * (across < 0.5 / side).sum(-1), torch.hypot(kz, lateral)
    if generator.random() < _DIFFRACTION_SHARE:
        wave = log_uniform(generator, 0.25, 0.5)  # cycles per voxel, in the medium
        gains = gains * ((lateral + 0.5 / side >= size**2 / (2 * wave)) & (size < 1.15 * wave))
        pupil = min(math.pi * (0.9 * wave) ** 2, 1)
        gain, coarseness = math.sqrt(views * pupil), (max(1 / (1.8 * wave), 1), 1 / pupil)
        noise = log_uniform(generator, 0.02, 0.6) * math.sqrt(views)
    else:
        gains = (gains * lateral.sinc() ** 4).expand(size.shape)
        gain, coarseness = math.sqrt(_CT_GAIN * views), (1.0, 1.0)
        noise = log_uniform(generator, 0.05, 1.2) * gain
    spectrum = torch.fft.rfftn(truth)
    model_error = log_uniform(generator, 0.03, 0.3) * size * _normal(generator, size.shape)
    white = torch.fft.rfftn(_normal(generator, truth.shape))
    seen = gains * spectrum * (1 + model_error) + noise * gains.sqrt() * white

    def filtered(factors: Tensor) -> Filter:
        return lambda x: torch.fft.irfftn(torch.fft.rfftn(x) * factors, truth.shape)

    return SpectralScan(
        truth,
        filtered(gains),
        lambda gamma: filtered(1 / (1 + gamma * gains)),
        torch.fft.irfftn(seen, truth.shape),
        Moments(1.0, 1.0, 0.0, 1.0, 0).scales_by_inverse(noise, gain, *coarseness),
        torch.fft.irfftn(seen / (gains + 0.5 * gain**2), truth.shape),
        least_error=0.04 * noise / math.sqrt(views),
        factors=MISSING_WEDGE if span < 1 else Factors(),
    )


def stack_scan(truth: Tensor, thickness: float, generator: Generator) -> SpectralScan:
    """Return an IDT scan of a clear or an absorbing volume, with slices so many pixels thick."""
    truth = truth - truth.mean((1, 2), keepdim=True)
    na = log_uniform(generator, 0.2, 0.75)
    pixel = log_uniform(generator, 0.7, 1.3) / (4 * na)  # all lengths are in wavelengths
    radii = generator.uniform(0.8, 1) * generator.random(_LEDS) ** log_uniform(generator, 0.1, 0.5)
    leds = na * radii * np.exp(1j * math.tau * (np.arange(_LEDS) + generator.random()) / _LEDS)
    led = torch.from_numpy(leds).to(torch.complex64)[:, None]
    _, ky, kx = _frequencies(truth)
    frequencies = torch.complex(*torch.broadcast_tensors(kx, ky))[0, :, :, None, None] / pixel
    depths = thickness * pixel * (torch.arange(len(truth)) - generator.uniform(0, len(truth)))
    phase = 1 if generator.random() < 0.15 else 1j

    def scattered(direction: Tensor) -> Tensor:
        axial, lit = (
            (_MEDIUM_INDEX**2 - d.abs() ** 2).clamp(min=0.1).sqrt() for d in (direction, led)
        )
        passed = (direction.abs() <= na) * _MEDIUM_INDEX / axial
        return phase * torch.polar(
            passed.expand(-1, -1, -1, len(depths)), math.tau * depths * (lit - axial)
        )

    transfer = scattered(led + frequencies) + scattered(led - frequencies).conj()  # (y, x, LED, z)
    transfer[0, 0] = 0  # the import divides each frame by its mean
    transfer[truth.shape[1] // 2] = transfer[:, -1] = 0  # the model leaves Nyquist's frequency out
    normal = transfer.mH @ transfer
    frames = _apply(transfer, truth)
    model_error = torch.fft.rfft2(frames) * _normal(generator, (_LEDS, *ky.shape[1:2], kx.shape[2]))
    frames += log_uniform(generator, 0.03, 0.3) * torch.fft.irfft2(model_error, truth.shape[1:])
    noise = float(frames.std()) * log_uniform(generator, 0.04, 1)
    frames += noise * _normal(generator, frames.shape)
    back = _apply(transfer.mH, frames)
    energies = float(frames.square().sum()), frames.numel(), float(back.square().sum())
    obliquity = float(np.sum(1 / (1 - abs(leds / _MEDIUM_INDEX) ** 2)))
    gain = math.sqrt(2 * min(math.pi * (na * pixel) ** 2, 1) * obliquity)

    def inverse(gamma: float) -> Filter:
        matrices = torch.linalg.inv(torch.eye(len(truth)) + gamma * normal).contiguous()
        return lambda x: _apply(matrices, x)

    return SpectralScan(
        truth,
        lambda x: _apply(normal, x),
        inverse,
        back,
        Moments(*energies, float(back.abs().max()), 0).scales(noise, gain),
        torch.zeros_like(truth),
        least_error=0.15 * float(truth.std()),
        sees_means=False,
    )


def _apply(matrices: Tensor, x: Tensor) -> Tensor:
    """Multiply the slices' coefficients at each lateral frequency by that frequency's matrix."""
    spectra = torch.fft.rfft2(x).permute(1, 2, 0).contiguous()
    result: Tensor = torch.fft.irfft2(
        (matrices @ spectra[..., None])[..., 0].permute(2, 0, 1), x.shape[1:]
    )
    return result


def _frequencies(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the frequencies of a real transform along (z, y, x), in cycles per voxel."""
    kz, ky = (torch.fft.fftfreq(side) for side in x.shape[:2])
    return kz[:, None, None], ky[None, :, None], torch.fft.rfftfreq(x.shape[2])[None, None]


def _normal(generator: Generator, shape: tuple[int, ...]) -> Tensor:
    return torch.from_numpy(generator.standard_normal(tuple(shape), np.float32))
