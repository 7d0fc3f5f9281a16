"""Plan a reconstruction, and carry it out."""

from collections.abc import Mapping
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Progress, silent
from distrecon.io.outputs.kinds import VOLUME
from distrecon.io.outputs.output import Output
from distrecon.modalities.sources import Location, Source
from distrecon.pipeline.destinations import Destination, OnDisk
from distrecon.pipeline.forecast import forecast
from distrecon.pipeline.reconstruct import run_reconstruction
from distrecon.results import Reconstruction
from distrecon.settings import Settings


def reconstruct(
    source: Source,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a volume. With an `output`, write it as OME-Zarr, with a PNG and a report.

    `resume` goes on from the checkpoint beside the output. `options` are the fields of `Settings`.
    Raises `InputError` before the long work starts if the input is at fault, and `RunError` if the
    work fails.
    """
    settings = Settings.checked(options, "Options")
    if resume and output is None:
        raise InputError("resume needs the output beside which the checkpoint lies. Give it.")
    if output is None:
        return run_reconstruction(source, settings, Destination(), resume, progress)
    target = Output(output, VOLUME, overwrite)
    is_repeatable = isinstance(settings.prior, str) and not isinstance(source, Mapping)
    destination = OnDisk(target, resume, overwrite, settings if is_repeatable else None)
    return run_reconstruction(source, settings, destination, resume, progress)


def plan(source: Source, **options: Any) -> dict[str, Any]:
    """Say how `reconstruct` would run with these options, and what it would take.

    It reads no pixels, and raises the `InputError` that the run would.
    """
    return forecast(source, Settings.checked(options, "Options"))
