"""distrecon export."""

from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import execute
from distrecon.cli.options import Json, Overwrite, StoredVolume, given, output


def command(
    context: typer.Context,
    volume: StoredVolume,
    output: Annotated[str, output("The file to write: NAME.ome.tif, NAME.h5 or NAME.npy.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a volume as a single file."""
    execute(
        lambda _: distrecon.export(**given(context)),
        lambda file: [f"File: {file['output']}"],
        as_json,
    )
