"""Plan a reconstruction, and carry it out."""

from collections.abc import Mapping
from typing import Any

from distrecon.engines.callbacks import Callback, watching
from distrecon.errors import InputError
from distrecon.feedback import Progress, silent
from distrecon.io.outputs.kinds import VOLUME
from distrecon.io.outputs.output import Output
from distrecon.modalities.sources import Location, Source
from distrecon.pipeline.destinations import Destination, OnDisk
from distrecon.pipeline.forecast import forecast
from distrecon.pipeline.reconstruct import run_reconstruction
from distrecon.results import Reconstruction, Volume
from distrecon.settings import Settings


def reconstruct(
    source: Source,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress = silent,
    callback: Callback | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a volume. With an `output`, write it as OME-Zarr, with a PNG and a report.

    `resume` goes on from the checkpoint beside the output. `options` are the fields of `Settings`.
    `callback(iteration, volume)` sees each iterate, and stops the solver by returning True.
    Raises `InputError` before the long work starts if the input is at fault, and `RunError` if the
    work fails.
    """
    settings = Settings.checked(options, "Options")
    if resume and output is None:
        raise InputError("resume needs the output beside which the checkpoint lies. Give it.")
    destination = Destination()
    if output is not None:
        is_repeatable = settings.fits_a_command and not (isinstance(source, Mapping) or callback)
        target = Output(output, VOLUME, overwrite)
        destination = OnDisk(target, resume, overwrite, settings if is_repeatable else None)
    with watching(callback, lambda values, grid: Volume(values, **vars(grid))) as watcher:
        return run_reconstruction(source, settings, destination, resume, progress, watcher)


def plan(source: Source, **options: Any) -> dict[str, Any]:
    """Say how `reconstruct` would run with these options, and what it would take.

    It reads no pixels, and raises the `InputError` that the run would.
    """
    return forecast(source, Settings.checked(options, "Options"))
