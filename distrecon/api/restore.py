"""Restore single images and stacks."""

import contextlib
import math
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from distrecon.data import stores
from distrecon.data.faults import reading
from distrecon.data.images import as_image, image_writer, read_image
from distrecon.data.outputs import FILE, Output
from distrecon.data.stack import as_array
from distrecon.engines.meter import Meter
from distrecon.feedback import Notes, Progress, silent
from distrecon.restore.denoise import denoise_image
from distrecon.results import Estimate
from distrecon.settings import DenoiseSettings


def denoise(
    image: str | Path | ArrayLike | Tensor,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Estimate:
    """Remove white noise from an image file, a volume or an array. With an `output`, write it too.

    `options` are `prior`, `sigma`, `strength`, `weights` and `precision`.
    """
    settings, notes = DenoiseSettings.checked(options, "Options"), Notes()
    with Meter() as meter, contextlib.ExitStack() as stack:
        prior = settings.build_prior()
        if isinstance(image, str | Path):
            noisy = read_image(stores.normalise(image))
        else:
            with reading("The image"):
                noisy = as_image(as_array(image), "The image")
        if output is not None:
            target = Output(output, FILE, overwrite)
            write = image_writer(target.location, noisy, notes)
            stack.enter_context(target.writing())
        progress("Denoising", 0, None)
        values, sigmas = denoise_image(noisy, prior, settings.sigma, settings.strength, notes)
        pixels = noisy.arranged(values)
        if output is not None:
            write(pixels, Path(target.staged))
        sigma = math.hypot(*sigmas) / math.sqrt(len(sigmas))
        summary = {
            "input": noisy.name,
            **({} if output is None else {"output": target.location}),
            "shape": list(pixels.shape),
            "iterations": 1,
            "stop_reason": "iterations",
            "sigma_estimated": settings.sigma is None,
            "parameters": {**settings.model_dump(mode="json"), "sigma": sigma},
            "notes": list(notes),
            **meter.reading(),
        }
    return Estimate(pixels, summary)
