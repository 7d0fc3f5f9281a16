"""distrecon import."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, doubt_lines, execute
from distrecon.cli.options import Json, Overwrite, given, output
from distrecon.feedback import counted
from distrecon.verdict import describe_axis


def command(
    context: typer.Context,
    source: Annotated[
        str, typer.Argument(metavar="INPUT", help="A scan.toml or an instrument's file.")
    ],
    output: Annotated[str, output("The dataset to write, NAME.zarr, or a URL.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Check and correct raw frames once, into a Zarr dataset."""
    execute(
        lambda progress: distrecon.import_scan(**given(context), progress=progress), _lines, as_json
    )


def _lines(dataset: Result) -> Iterator[str]:
    frames, rows, columns = dataset["shape"]
    usable = dataset["frames_usable"]
    yield f"Imported {counted(frames, 'frame')} of {rows} × {columns}, {usable} of them usable."
    yield from describe_axis(dataset["geometry"].get("centre"), dataset["calibration"])
    yield f"Dataset: {dataset['path']}"
    yield from doubt_lines(dataset)
