"""distrecon preview."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, doubt_lines, execute
from distrecon.cli.options import Json, Overwrite, SettingsFile, given, option, output
from distrecon.cli.run_options import Input, with_run_options
from distrecon.errors import DOUBTED
from distrecon.verdict import describe_axis


@with_run_options
def command(
    context: typer.Context,
    source: Input,
    output: Annotated[str, output("The picture to write, NAME.png.")],
    row: Annotated[int | None, option("Show this row of the detector. [the middle]", "R")] = None,
    centre: Annotated[
        str | None,
        option("Put the axis at this column, or try each of a range. [the scan's]", "A:B:STEP"),
    ] = None,
    settings: SettingsFile = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **_: object,
) -> None:
    """Draw one slice in seconds, or a sheet of slices over a range of centres."""
    look = execute(
        lambda progress: distrecon.preview(**given(context), progress=progress), _lines, as_json
    )
    if look["doubts"] and context.params["strict"]:
        raise typer.Exit(DOUBTED)


def _lines(look: Result) -> Iterator[str]:
    yield from describe_axis(look["centre"], look["calibration"])
    yield f"Preview: {look['output']} (row {look['row']}, {look['seconds']:.1f} s)"
    yield from doubt_lines(look)
