"""distrecon restore."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import (
    Json,
    Overwrite,
    Precision,
    Strength,
    Weights,
    given,
    option,
    output,
)

app = typer.Typer(no_args_is_help=True, help="Restore a picture or a stack.")


@app.command()
def denoise(
    context: typer.Context,
    image: Annotated[
        str, typer.Argument(metavar="IMAGE", help="PNG, JPEG, TIFF or NPY, or a volume.")
    ],
    output: Annotated[str, output("The image to write: .png, .jpg, .tif or .npy.")],
    prior: Annotated[str | None, option("cnn, dncnn, bm3d or tv. [cnn]", "NAME")] = None,
    sigma: Annotated[
        float | None, option("The noise; integer pixels count as 0..1. [estimated]", "X")
    ] = None,
    strength: Strength = None,
    weights: Weights = None,
    precision: Precision = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Remove white noise."""
    execute(
        lambda progress: distrecon.denoise(**given(context), progress=progress).summary,
        _lines,
        as_json,
    )


def _lines(run: Result) -> Iterator[str]:
    used, how = run["parameters"], "estimated" if run["sigma_estimated"] else "as given"
    yield f"Removed noise of {used['sigma']:.3g} ({how}) with {used['prior']}."
    yield f"Image: {run['output']}"
