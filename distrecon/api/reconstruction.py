"""Plan a reconstruction, and carry it out."""

from collections.abc import Mapping
from typing import Any, cast, overload

from distrecon.engines.callbacks import Callback, watching
from distrecon.errors import InputError
from distrecon.feedback import Progress, silent
from distrecon.io.outputs.kinds import VOLUME
from distrecon.io.outputs.output import Output
from distrecon.modalities.sources import Location, Source
from distrecon.pipeline.batch.forecast import forecast_batch
from distrecon.pipeline.batch.naming import Sources, is_batch
from distrecon.pipeline.batch.run import run_batch
from distrecon.pipeline.batch.scan import BatchOptions
from distrecon.pipeline.destinations import Destination, OnDisk
from distrecon.pipeline.forecast import forecast
from distrecon.pipeline.reconstruct import run_reconstruction
from distrecon.results import Batch, Reconstruction, Volume
from distrecon.settings import Settings
from distrecon.settings.file import settings_path, with_settings_file


@overload
def reconstruct(
    source: Source, output: Location | None = None, **options: Any
) -> Reconstruction: ...
@overload
def reconstruct(source: Sources, output: Location, **options: Any) -> Batch: ...
def reconstruct(
    source: Source | Sources,
    output: Location | None = None,
    *,
    settings: Location | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress = silent,
    callback: Callback | None = None,
    **options: Any,
) -> Reconstruction | Batch:
    """Reconstruct a volume. With an `output`, write it as OME-Zarr, with a PNG and a report.

    `resume` goes on from the checkpoint beside the output. `options` are the fields of `Settings`,
    and overrule those in the file `settings`.
    `callback(iteration, volume)` sees each iterate, and stops the solver by returning True.
    Raises `InputError` before the long work starts if the input is at fault, and `RunError` if the
    work fails.

    A list of paths is a batch, whose `output` is a folder. A scan that fails then raises nothing,
    and the `Batch` that is returned says why it failed.
    """
    checked = Settings.checked(with_settings_file({**options, "settings": settings}), "Options")
    file = None if settings is None else settings_path(settings)
    if is_batch(source):
        if output is None or callback:
            raise InputError(
                "A batch needs a folder as its output, and takes no callback. Give one, or "
                "reconstruct the scans one at a time."
            )
        return run_batch(source, output, BatchOptions(checked, file, overwrite, resume), progress)
    if resume and output is None:
        raise InputError("resume needs the output beside which the checkpoint lies. Give it.")
    destination, single = Destination(), cast(Source, source)
    if output is not None:
        has_command = not (isinstance(source, Mapping) or callback)
        target = Output(output, VOLUME, overwrite)
        destination = OnDisk(target, resume, overwrite, checked, file, has_command)
    with watching(callback, lambda values, grid: Volume(values, **vars(grid))) as watcher:
        return run_reconstruction(single, checked, destination, resume, progress, watcher)


def plan(
    source: Source | Sources, *, settings: Location | None = None, **options: Any
) -> dict[str, Any]:
    """Say how `reconstruct` would run with these options, and what it would take.

    It reads no pixels, and raises the `InputError` that the run would. For a list of paths, it
    returns each one's plan or error under `scans`.
    """
    checked = Settings.checked(with_settings_file({**options, "settings": settings}), "Options")
    if is_batch(source):
        return forecast_batch(source, checked)
    return forecast(cast(Source, source), checked)
