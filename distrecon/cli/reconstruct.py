"""distrecon reconstruct."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.batch import describe_batch, exit_with
from distrecon.cli.console import Result, doubt_lines, execute
from distrecon.cli.options import Json, MoreInputs, Overwrite, SettingsFile, given, output
from distrecon.cli.run_options import Head, Input, Resume, with_run_options
from distrecon.errors import DOUBTED
from distrecon.verdict import verdict


@with_run_options
def command(
    context: typer.Context,
    source: Input,
    output: Annotated[
        str, output("The volume to write, NAME.ome.zarr, or a folder for several inputs.")
    ],
    more_sources: MoreInputs = None,
    settings: SettingsFile = None,
    cluster: Head = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **_: object,
) -> None:
    """Reconstruct a volume, and leave a preview, a report and its settings beside it.

    Several inputs make a batch, which writes a volume for each into one folder.
    """
    run = execute(
        lambda progress: distrecon.reconstruct(**given(context), progress=progress).summary,
        describe_run,
        as_json,
    )
    if more_sources:
        exit_with(run)
    elif run["doubts"] and run["parameters"]["strict"]:
        raise typer.Exit(DOUBTED)


def describe_run(run: Result) -> Iterator[str]:
    """Yield the lines that sum a reconstruction or a batch up."""
    if "scans" in run:
        yield from describe_batch(run)
        return
    yield from verdict(run)
    yield f"Volume:  {run['output']}"
    for label, key in (("Preview:", "preview"), ("Report: ", "report"), ("Settings:", "settings")):
        if run.get(key):
            yield f"{label} {run[key]}"
    yield from doubt_lines(run)
