"""distrecon reconstruct."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, doubt_lines, execute
from distrecon.cli.options import Json, Overwrite, given, output
from distrecon.cli.run_options import Head, Input, Resume, with_run_options
from distrecon.errors import DOUBTED
from distrecon.verdict import verdict


@with_run_options
def command(
    context: typer.Context,
    source: Input,
    output: Annotated[str, output("The volume to write, NAME.ome.zarr.")],
    cluster: Head = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **_: object,
) -> None:
    """Reconstruct a volume, and leave a PNG preview and an HTML report beside it."""
    run = execute(
        lambda progress: distrecon.reconstruct(**given(context), progress=progress).summary,
        describe_run,
        as_json,
    )
    if run["doubts"] and run["parameters"]["strict"]:
        raise typer.Exit(DOUBTED)


def describe_run(run: Result) -> Iterator[str]:
    """Yield the lines that sum a reconstruction up."""
    yield from verdict(run)
    yield f"Volume:  {run['output']}"
    for label, key in (("Preview:", "preview"), ("Report: ", "report")):
        if run[key]:
            yield f"{label} {run[key]}"
    yield from doubt_lines(run)
