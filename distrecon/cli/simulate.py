"""distrecon simulate."""

from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, Overwrite, flag, given, option, output

app = typer.Typer(no_args_is_help=True, help="Write a synthetic scan, with its truth.")

Sample = Annotated[
    str | None, option("Scan this volume in place of the shapes. It sets the sizes.", "FILE")
]


@app.command()
def idt(
    context: typer.Context,
    output: Annotated[str, output("The folder to write.")],
    size: Annotated[int | None, option("Pixels along each side of a frame. [160]")] = None,
    slices: Annotated[int | None, option("Slices in the volume. [17]")] = None,
    frames: Annotated[int | None, option("LEDs, on three rings. [48]")] = None,
    dark_field: Annotated[int | None, option("More LEDs, outside the pupil. [0]")] = None,
    beads: Annotated[int | None, option("The most beads; every third absorbs. [9]")] = None,
    diameter_um: Annotated[float | None, option("A bead's diameter. [2]", "X")] = None,
    contrast: Annotated[float | None, option("delta_n of a clear bead. [0.01]", "X")] = None,
    photons: Annotated[float | None, option("Photons in a pixel. [10000]", "X")] = None,
    seed: Annotated[int | None, option("Seeds the beads and the noise. [0]")] = None,
    astigmatism_rad: Annotated[
        float | None, option("The pupil's rms astigmatism. [0]", "X")
    ] = None,
    coma_rad: Annotated[float | None, option("Its rms coma. [0]", "X")] = None,
    spherical_rad: Annotated[float | None, option("Its rms spherical aberration. [0]", "X")] = None,
    board_turn_deg: Annotated[
        float | None, option("Turn the LEDs from their table. [0]", "X")
    ] = None,
    board_shift_na: Annotated[float | None, option("Shift them along x. [0]", "X")] = None,
    jitter_na: Annotated[float | None, option("Misplace each LED by about this. [0]", "X")] = None,
    undersample: Annotated[int | None, option("Keep every N-th pixel of the frames. [1]")] = None,
    sample: Sample = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Image beads in an LED-array microscope, by wave propagation."""
    execute(
        lambda progress: distrecon.simulate_idt(**given(context), progress=progress),
        _lines,
        as_json,
    )


@app.command()
def ct(
    context: typer.Context,
    output: Annotated[str, output("The folder to write.")],
    size: Annotated[int | None, option("Columns of the detector. [256]")] = None,
    slices: Annotated[int | None, option("Rows of the detector. [16; more for a cone]")] = None,
    frames: Annotated[int | None, option("Views. [180; more for a cone]")] = None,
    span_deg: Annotated[
        float | None, option("The angle that they cover. [180; 360 for a cone]", "X")
    ] = None,
    shapes: Annotated[int | None, option("The most grains and pores. [24]")] = None,
    photons: Annotated[float | None, option("Photons in a pixel. [10000]", "X")] = None,
    offset: Annotated[
        float | None, option("The axis's distance from the middle, in pixels. [0]", "X")
    ] = None,
    pixel_um: Annotated[float | None, option("A parallel beam's pixel size. [10]", "X")] = None,
    geometry: Annotated[str | None, option("parallel, cone or fan. [parallel]", "NAME")] = None,
    source_to_axis_mm: Annotated[
        float | None, option("From a cone's source to the axis. [half way]", "X")
    ] = None,
    source_to_detector_mm: Annotated[
        float | None, option("From the source to the detector. [for a 20° cone]", "X")
    ] = None,
    detector_pixel_um: Annotated[
        float | None, option("A cone's pixel size. [100, or for a 20° cone]", "X")
    ] = None,
    centre_row: Annotated[
        float | None, option("The row of a cone's central ray. [the middle]", "X")
    ] = None,
    axis_tilt_deg: Annotated[float | None, option("The axis's tilt in a frame. [0]", "X")] = None,
    lamino_deg: Annotated[float | None, option("The angle of laminography. [0]", "X")] = None,
    feed_mm: Annotated[float | None, option("A helix's travel in each turn. [0]", "X")] = None,
    axis: Annotated[str | None, option("vertical or horizontal. [vertical]", "NAME")] = None,
    jitter: Annotated[
        float | None, option("The standard deviation of each frame's shift, in pixels. [0]", "X")
    ] = None,
    seed: Annotated[int | None, option("Seeds the shapes and the noise. [0]")] = None,
    sample: Sample = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """X-ray a sample with grains and pores, by exact line integrals."""
    execute(
        lambda progress: distrecon.simulate_ct(**given(context), progress=progress), _lines, as_json
    )


@app.command()
def odt(
    context: typer.Context,
    output: Annotated[str, output("The folder to write.")],
    size: Annotated[int | None, option("Columns of the camera. [80]")] = None,
    slices: Annotated[
        int | None, option("Rows, or depth if the cell is still. [as --size]")
    ] = None,
    frames: Annotated[int | None, option("Views in a full turn, or tilts of light. [60]")] = None,
    beads: Annotated[int | None, option("The most organelles. [8]")] = None,
    contrast: Annotated[float | None, option("delta_n of the cell's body. [0.02]", "X")] = None,
    photons: Annotated[float | None, option("Photons in a pixel. [10000]", "X")] = None,
    seed: Annotated[int | None, option("Seeds the cell, angles and noise. [0]")] = None,
    illumination_na: Annotated[
        float | None, option("Keep the cell still, and scan the light up to this NA.", "X")
    ] = None,
    holograms: Annotated[bool, flag("--holograms", "Write holograms, and not fields.")] = False,
    axis_tilt_deg: Annotated[float | None, option("The axis's tilt in a frame. [0]", "X")] = None,
    sample: Sample = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Record the fields behind a turning or a still cell, by wave propagation."""
    execute(
        lambda progress: distrecon.simulate_odt(**given(context), progress=progress),
        _lines,
        as_json,
    )


def _lines(scan: Result) -> list[str]:
    return [f"Scan:  {scan['scan']}", f"Truth: {scan['truth']}"]
