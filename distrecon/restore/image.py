"""Restore all channels of an image."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.images import Image
from distrecon.numerics import devices
from distrecon.numerics.arrays import Floats
from distrecon.restore.channels import Channel, Channels
from distrecon.restore.noise import estimate_noise
from distrecon.restore.solving import Restored, Restorer


def restore_image(
    image: Image, known: NDArray[np.bool_] | None, restorer: Restorer, notes: Notes
) -> tuple[Floats, dict[str, Any]]:
    """Return the values (c, z, y, x), and the facts of the run. `known` is a mask, if any."""
    settings, usable = restorer.settings, _usable(image, known, notes)
    values = image.values if usable.all() else np.where(usable, image.values, np.nan)
    channels = Channels(values, image.colour and not settings.is_robust)  # mixing spreads outliers
    has_weight = settings.fidelity is not None or settings.is_robust
    estimated = settings.sigma is None and not has_weight
    least = restorer.task.defaults.least_noise
    noises = [
        _noise(channel, image.name, needed=not least) if estimated else settings.sigma or 0.0
        for channel in channels.each
    ]
    if estimated and not least and not any(noises):
        notes.add(
            f"{image.name} shows no noise, so it is left as it is. --sigma can say otherwise."
        )
    results = list(map(restorer, channels.each, noises))
    restored = channels.joined([result.values for result in results])
    is_clean = all(n <= least * c.contrast for n, c in zip(noises, channels.each, strict=True))
    if restorer.task.keeps_clean_pixels and is_clean and not has_weight:
        np.copyto(restored, image.values, where=usable)
    # With a network the iteration may never converge, so that is no cause for a warning.
    should_converge = settings.prior_traits.is_convex and not settings.denoises_once
    facts = _facts(results, notes, warn=should_converge and settings.iterations is None)
    sigma = math.hypot(*noises) / math.sqrt(len(noises)) if estimated else settings.sigma
    chosen = {"sigma": sigma, "device": str(devices.chosen(settings.device))}
    parameters = settings.model_dump(mode="json") | facts["parameters"] | chosen
    return restored, {**facts, "sigma_estimated": estimated, "parameters": parameters}


def _usable(image: Image, known: NDArray[np.bool_] | None, notes: Notes) -> NDArray[np.bool_]:
    finite = np.isfinite(image.values)
    usable = finite if known is None else finite & known
    if not usable.any(axis=(1, 2, 3)).all():
        where = "" if known is None else " where the mask says it is known"
        raise InputError(f"{image.name}: a channel has no finite pixel{where}. Check the file.")
    if bad := int((~finite if known is None else ~finite & known).any(axis=0).sum()):
        notes.add(f"Filled in from their neighbours: {counted(bad, 'pixel')} of NaN or infinity.")
    return usable


def _noise(channel: Channel, name: str, needed: bool) -> float:
    if (sigma := estimate_noise(channel.values)) is None and needed:
        raise InputError(f"{name}: this has too few pixels to show its noise. Give --sigma.")
    return sigma or 0.0


def _facts(results: list[Restored], notes: Notes, warn: bool) -> dict[str, Any]:
    """Return the summary of a run: that of its slowest channel, with the objectives summed."""
    slowest = max(results, key=lambda found: (found.stop_reason == "iterations", found.iterations))
    if warn and slowest.stop_reason == "iterations" and slowest.parameters["tolerance"]:
        notes.add(
            f"The image was still changing after {counted(slowest.iterations, 'iteration')}. "
            "--iterations can allow more."
        )
    values = [result.objective for result in results if result.objective is not None]
    return {
        "iterations": slowest.iterations,
        "stop_reason": slowest.stop_reason,
        **({"objective": sum(values)} if values else {}),
        "parameters": slowest.parameters,
    }
