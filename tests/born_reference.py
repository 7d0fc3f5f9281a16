"""The Born model as its equations are written, in float64 with full complex FFTs."""

import numpy as np
import torch

from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import BornModel
from tests.scans import OPTICS


def small_model(shape, slices, leds, periodic=True, **keys):
    na = np.random.default_rng(1).uniform(-0.35, 0.35, (leds, 2))
    depths = {"start": -1, "stop": -1 + 1.5 * (slices - 1), "step": 1.5}
    geometry = IdtGeometry(**{**OPTICS, "z_um": depths, "illumination_na": na.tolist(), **keys})
    return BornModel(geometry, (slice(0, shape[0]), slice(0, shape[1])), periodic)


def whole_operator(model, device="cpu"):
    return model.operator(range(model.geometry.frame_count), torch.device(device))


def predict(g, volume):
    """Map (..., c, z, y, x) to (..., frame, y, x)."""
    k0, n0 = 2 * np.pi / g.wavelength_um, g.medium_index
    cycles = np.stack(np.meshgrid(*map(np.fft.fftfreq, volume.shape[-2:]), indexing="ij"))
    z = (g.z_um.start + g.z_um.step * np.arange(g.z_um.count))[:, None, None]
    spectra = np.fft.fft2(2 * n0 * (volume[..., 0, :, :, :] + 1j * volume[..., 1, :, :, :]))
    frames = []
    for led in np.array(g.illumination_na):
        square = ((cycles * g.wavelength_um / g.pixel_um + led[:, None, None]) ** 2).sum(0)
        pupil = (square <= g.objective_na**2 * (1 + 1e-5)) & (abs(cycles) < 0.4999).all(0)
        kz = k0 * np.sqrt(n0**2 - square * pupil)
        delay = kz - k0 * np.sqrt(n0**2 - led @ led)
        h = 1j * k0**2 * g.z_um.step / 2 * pupil * np.exp(-1j * z * delay) / kz
        frames.append(2 * np.fft.ifft2((h * spectra).sum(-3)).real)
    return np.stack(frames, axis=-3)


def dense_matrix(model):
    size = np.prod(model.volume_shape)
    return (
        predict(model.geometry, np.eye(size).reshape(size, *model.volume_shape)).reshape(size, -1).T
    )
