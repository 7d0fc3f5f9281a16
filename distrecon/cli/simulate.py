"""distrecon simulate."""

from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import execute
from distrecon.cli.options import Json, Overwrite, given, option, output

app = typer.Typer(no_args_is_help=True, help="Write a synthetic scan, with its truth.")


@app.command()
def idt(
    context: typer.Context,
    output: Annotated[str, output("The folder to write.")],
    size: Annotated[int | None, option("Pixels along each side of a frame. [160]")] = None,
    slices: Annotated[int | None, option("Slices in the volume. [17]")] = None,
    frames: Annotated[int | None, option("LEDs, on three rings. [48]")] = None,
    beads: Annotated[int | None, option("The most beads; every third absorbs. [9]")] = None,
    contrast: Annotated[float | None, option("delta_n of a clear bead. [0.01]", "X")] = None,
    photons: Annotated[float | None, option("Photons in a pixel. [10000]", "X")] = None,
    seed: Annotated[int | None, option("Seeds the beads and the noise. [0]")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Image beads in an LED-array microscope, by wave propagation."""
    execute(
        lambda progress: distrecon.simulate_idt(**given(context), progress=progress),
        lambda scan: [f"Scan:  {scan['scan']}", f"Truth: {scan['truth']}"],
        as_json,
    )
