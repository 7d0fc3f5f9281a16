"""Plan a reconstruction, and carry it out."""

import contextlib
import functools
import shlex
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from distrecon.api.arguments import as_arguments
from distrecon.api.request import Request
from distrecon.api.sources import Location, Source
from distrecon.api.tomography import read_volume
from distrecon.errors import InputError
from distrecon.feedback import Progress, silent
from distrecon.io import checkpoints
from distrecon.io.outputs import PREVIEW, REPORT, VOLUME, Output
from distrecon.io.volume import gather, write_volume
from distrecon.pipeline.profiling import Profiler
from distrecon.report.page import render_report
from distrecon.report.preview import render_preview
from distrecon.report.views import views_of
from distrecon.results import Reconstruction, Volume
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
    with Profiler() as profiler:
        progress, request = profiler.watching(progress), Request.open(source, settings)

        def costs() -> dict[str, Any]:
            return {"stages": profiler.stages(), **profiler.reading()}

        if output is None:
            with tempfile.TemporaryDirectory() as work:
                (values, summary, _), grid = request.solve(work, False, progress)
                volume = Volume(gather(values), **vars(grid))
            return Reconstruction(lambda: volume, {**summary, **costs()})

        target = Output(output, VOLUME, overwrite, request.name)
        with _writing(target, may_replace_checkpoint=resume or overwrite):
            (values, summary, samples), grid = request.solve(target.work, resume, progress)
            if isinstance(settings.prior, str) and not isinstance(source, Mapping):
                summary["command"] = _command(settings, summary, target.location)
            progress("Writing the volume", 0, None)
            load = functools.partial(read_volume, target.location)
            if "regions" not in summary:  # it fitted in memory many times over
                values = gather(values)
                load = functools.partial(Volume, values, **vars(grid))
            write_volume(values, grid, target.staged, {**summary, **costs()}, samples)
            shown = views_of(values), values.shape, grid, Path(target.location).name
            places = {
                "output": target.location,
                "preview": target.add_companion(PREVIEW, render_preview(*shown)),
                "report": target.add_companion(
                    REPORT, render_report(*shown, {**summary, **costs()}, samples)
                ),
            }
        return Reconstruction(load, {**summary, **places, **costs()})


def plan(source: Source, **options: Any) -> dict[str, Any]:
    """Say how `reconstruct` would run with these options, and what it would take.

    It reads no pixels, and raises the `InputError` that the run would.
    """
    return Request.open(source, Settings.checked(options, "Options")).forecast()


def _command(settings: Settings, summary: Mapping[str, Any], output: str) -> str:
    """Return the line that repeats a run, with its regions even if the memory chose them."""
    regions = {"regions": summary["parameters"]["regions"]} if "regions" in summary else {}
    words = [summary["input"], "-o", output, *as_arguments(settings, **regions)]
    return shlex.join(["distrecon", "reconstruct", *words])


@contextlib.contextmanager
def _writing(target: Output, may_replace_checkpoint: bool) -> Iterator[None]:
    """Write an output. No checkpoint is lost unasked, and a failure that leaves one says so."""
    with target.writing():
        if checkpoints.stores_in_use(target.work) and not may_replace_checkpoint:
            raise InputError(
                f"{target.work}: this holds the checkpoint of an unfinished run. Add --resume to "
                "go on from it, or --overwrite to start again."
            )
        try:
            yield
        except BaseException as error:
            if not isinstance(error, InputError) and checkpoints.stores_in_use(target.work):
                error.add_note("A checkpoint is kept: run this again with --resume.")
            raise
