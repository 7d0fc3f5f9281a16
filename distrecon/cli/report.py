"""distrecon report."""

from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import execute
from distrecon.cli.options import Json, Overwrite, StoredVolume, given, output


def command(
    context: typer.Context,
    volume: StoredVolume,
    output: Annotated[str, output("The page to write, NAME.html.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write one HTML page about a volume and the run that made it."""
    execute(
        lambda _: distrecon.write_report(**given(context)),
        lambda file: [f"Report: {file['output']}"],
        as_json,
    )
