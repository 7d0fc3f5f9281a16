"""distrecon restore."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli import options
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, Overwrite, given, option, output, sharing
from distrecon.feedback import counted

app = typer.Typer(no_args_is_help=True, help="Restore a picture or a stack.")

Image = Annotated[str, typer.Argument(metavar="IMAGE", help="PNG, JPEG, TIFF or NPY, or a volume.")]
Output = Annotated[str, output("The image to write: .png, .jpg, .tif or .npy.")]


@sharing
def _with_restore_options(
    sigma: Annotated[
        float | None, option("The noise's deviation; integers count as 0..1. [estimated]", "X")
    ] = None,
    strength: options.Strength = None,
    prior: Annotated[
        str | None,
        option(
            "Use cnn, dncnn, foe, icnn, bm3d, beltrami, tv, wavelet or quadratic. [by task]", "NAME"
        ),
    ] = None,
    weights: options.Weights = None,
    precision: options.Precision = None,
    solver: Annotated[
        str | None, option("Use pde, admm, or any solver of reconstruct. [by prior]", "NAME")
    ] = None,
    loss: Annotated[str | None, option("Choose l1 for salt and pepper. [l2]", "NAME")] = None,
    fidelity: Annotated[float | None, option("Set the energy's λ. [from the noise]", "X")] = None,
    beta: Annotated[float | None, option("Set the energy's β. [1 with --fidelity]", "X")] = None,
    scheme: options.Scheme = None,
    damping: options.Damping = None,
    diminishing: options.Diminishing = False,
    continuation: options.Continuation = False,
    scaling: options.Scaling = None,
    step: options.Step = None,
    gamma: options.Gamma = None,
    relaxation: options.Relaxation = None,
    tau: options.Tau = None,
    iterations: options.Iterations = None,
    tolerance: options.Tolerance = None,
    device: Annotated[str | None, option("Compute on cpu or cuda. [a GPU if any]", "NAME")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Declare the options that the three commands share."""


@app.command()
@_with_restore_options
def denoise(context: typer.Context, image: Image, output: Output, **_: object) -> None:
    """Remove white noise."""
    _run("denoise", context)


@app.command()
@_with_restore_options
def deblur(
    context: typer.Context,
    image: Image,
    output: Output,
    blur_sigma: Annotated[
        float | None, option("The deviation of a Gaussian blur, in pixels.", "X")
    ] = None,
    kernel: Annotated[str | None, option("The point spread function.", "FILE")] = None,
    **_: object,
) -> None:
    """Undo a known blur."""
    _run("deblur", context)


@app.command()
@_with_restore_options
def inpaint(
    context: typer.Context,
    image: Image,
    output: Output,
    mask: Annotated[str | None, option("Non-zero where the image is known.", "FILE")] = None,
    **_: object,
) -> None:
    """Fill in missing pixels."""
    _run("inpaint", context)


def _run(task: str, context: typer.Context) -> None:
    execute(
        lambda progress: getattr(distrecon, task)(**given(context), progress=progress).summary,
        _lines,
        context.params["as_json"],
    )


def _lines(run: Result) -> Iterator[str]:
    used, how = run["parameters"], "estimated" if run["sigma_estimated"] else "as given"
    if used["loss"] == "l1":
        purpose = "outliers"
    elif used["sigma"] is None:
        purpose = f"λ = {used['fidelity']:.3g}"
    else:
        purpose = f"noise of {used['sigma']:.3g} ({how})"
    yield f"Restored with the prior {used['prior']}, for {purpose}."
    if used["solver"]:
        yield f"The solver {used['solver']} took {counted(run['iterations'], 'iteration')}."
    yield f"Image: {run['output']}"
