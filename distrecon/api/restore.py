"""Restore single images and stacks."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.io import stores
from distrecon.io.images import Image, as_image, image_writer, read_image
from distrecon.io.inputs import recording
from distrecon.io.outputs.kinds import FILE
from distrecon.io.outputs.output import Output
from distrecon.io.read_errors import reading
from distrecon.io.stack import as_array
from distrecon.pipeline.profiling import Profiler
from distrecon.planning.resources import computing
from distrecon.restore.degradations import gaussian_kernel, given_kernel, known_pixels
from distrecon.restore.image import restore_image
from distrecon.restore.solving import Restorer
from distrecon.restore.tasks import Deblurring, Denoising, Inpainting, Task
from distrecon.results import Estimate
from distrecon.settings import DeblurSettings, DenoiseSettings, RestoreSettings

Picture = str | Path | ArrayLike | Tensor
_TaskAndMask = tuple[Task, NDArray[np.bool_] | None]


def denoise(
    image: Picture,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Estimate:
    """Remove white noise from an image file, a volume or an array. With an `output`, write it too.

    `options` are those of `distrecon restore denoise`.
    """
    settings = DenoiseSettings.checked(options, "Options")
    return _restore(lambda *_: (Denoising(), None), image, output, overwrite, progress, settings)


def deblur(
    image: Picture,
    output: str | Path | None = None,
    *,
    kernel: Picture | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Estimate:
    """Undo a known blur: the point spread function `kernel`, or a Gaussian of `blur_sigma`."""
    settings = DeblurSettings.checked(options, "Options")
    if (kernel is None) == (settings.blur_sigma is None):
        raise InputError("Say what the blur is, with either --blur-sigma or --kernel.")

    def prepare(blurred: Image, notes: Notes) -> _TaskAndMask:
        if kernel is None:
            return Deblurring(gaussian_kernel(settings.blur_sigma or 0, blurred)), None
        return Deblurring(given_kernel(_read(kernel, "The kernel", False), blurred, notes)), None

    return _restore(prepare, image, output, overwrite, progress, settings, kernel=kernel)


def inpaint(
    image: Picture,
    output: str | Path | None = None,
    *,
    mask: Picture | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Estimate:
    """Fill in the pixels where `mask` is zero, and those that are NaN."""
    settings = RestoreSettings.checked(options, "Options")

    def prepare(holed: Image, notes: Notes) -> _TaskAndMask:
        known = None if mask is None else known_pixels(_read(mask, "The mask"), holed, notes)
        if known is None and np.isfinite(holed.values).all():
            raise InputError(f"{holed.name}: no pixel is NaN. Say what to fill in, with --mask.")
        return Inpainting(), known

    return _restore(prepare, image, output, overwrite, progress, settings, mask=mask)


@computing()
def _restore(
    prepare: Callable[[Image, Notes], _TaskAndMask],
    image: Picture,
    output: str | Path | None,
    overwrite: bool,
    progress: Progress,
    settings: RestoreSettings,
    **others: Picture | None,
) -> Estimate:
    notes = Notes()
    with Profiler() as profiler, contextlib.ExitStack() as stack:
        with recording() as inputs:
            prior, given = settings.build_prior(), _read(image, "The image")
            task, known = prepare(given, notes)
        if output is not None:
            target = Output(output, FILE, overwrite)
            write = image_writer(target.location, given, notes)
            stack.enter_context(target.writing(inputs))
        notes.add(*settings.remarks())
        progress(task.stage, 0, None)
        restorer = Restorer(task, prior, settings, progress)
        values, facts = restore_image(given, known, restorer, notes)
        pixels = given.arranged(values)
        if output is not None:
            write(pixels, Path(target.staged))
        summary = {
            "input": given.name,
            **{name: str(file) for name, file in others.items() if isinstance(file, str | Path)},
            **({} if output is None else {"output": target.location}),
            "shape": list(pixels.shape),
            **facts,
            "notes": list(notes),
            **profiler.reading(),
        }
    return Estimate(pixels, summary)


def _read(picture: Picture, name: str, colour: bool | None = None) -> Image:
    if isinstance(picture, str | Path):
        return read_image(stores.normalise(picture), colour)
    with reading(name):
        return as_image(as_array(picture), name, colour)
