"""Remove white noise from an image, with any prior."""

import math

import numpy as np
import scipy.ndimage
import torch

from distrecon.cpu.arrays import Floats
from distrecon.data.images import Image
from distrecon.errors import InputError, RunError
from distrecon.feedback import Notes, counted
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.protocols import ConvexPrior, Prior
from distrecon.restore.noise import estimate_noise

# Brightness and two colour differences. Most detail is in the first, and the noise stays white.
_OPPONENT = ([[1, 1, 1], [1, 0, -1], [1, -2, 1]] / np.sqrt([[3], [2], [6]])).astype(np.float32)
_CONVEX_WEIGHT = 0.75  # over the noise
_CONVEX_CALLS = 25  # each goes on from the last


def denoise_image(
    image: Image, prior: Prior | None, sigma: float | None, strength: float, notes: Notes
) -> tuple[Floats, list[float]]:
    """Return the denoised values (c, z, y, x), and the noise that was assumed in each channel."""
    missing = ~np.isfinite(image.values)
    if missing.all(axis=(1, 2, 3)).any():
        raise InputError(f"{image.name}: a channel has no finite pixel. Check the file.")
    is_rgb = image.colour and len(image.values) == len(_OPPONENT)
    basis = _OPPONENT if is_rgb else None
    channels = _mix(
        basis, np.where(missing, np.nan, image.values) if missing.any() else image.values
    )

    sigmas = [_noise(channel, image.name) if sigma is None else sigma for channel in channels]
    if not any(sigmas) and sigma is None:
        notes.add(
            f"{image.name} shows no noise, so it is left as it is. --sigma can say otherwise."
        )
    denoised = np.empty_like(channels)
    for result, channel, noise in zip(denoised, channels, sigmas, strict=True):
        filled = _filled(channel)
        result[:] = filled if prior is None else _apply(prior, filled, noise, strength)
    if not np.isfinite(denoised).all():
        raise RunError("The prior returned values that are not finite. Check it, and --sigma.")
    denoised = _mix(None if basis is None else basis.T, denoised)
    if missing.any():
        notes.add(f"Left as they are: {counted(int(missing.sum()), 'pixel')} of NaN or infinity.")
        denoised[missing] = image.values[missing]
    return denoised, sigmas


def _mix(matrix: Floats | None, channels: Floats) -> Floats:
    return channels if matrix is None else np.tensordot(matrix, channels, 1)


def _noise(channel: Floats, name: str) -> float:
    if (sigma := estimate_noise(channel)) is None:
        raise InputError(f"{name}: this has too few pixels to show its noise. Give --sigma.")
    return sigma


def _filled(channel: Floats) -> Floats:
    """Give each NaN the value of the nearest pixel that has one."""
    if not (missing := np.isnan(channel)).any():
        return channel
    nearest = scipy.ndimage.distance_transform_edt(
        missing, return_distances=False, return_indices=True
    )
    return channel[tuple(nearest)]  # type: ignore[no-any-return]


def _apply(prior: Prior, channel: Floats, noise: float, strength: float) -> Floats:
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    noisy, denoise = torch.from_numpy(channel)[None].to(device), PatchedDenoiser(prior)
    if not isinstance(prior, ConvexPrior):
        return denoise(noisy, noise * math.sqrt(strength))[0].cpu().numpy()
    for _ in range(_CONVEX_CALLS):
        denoised = denoise(noisy, math.sqrt(_CONVEX_WEIGHT * noise * strength))
    return denoised[0].cpu().numpy()
