"""distrecon train."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, Overwrite, Scaling, flag, given, option, output, sharing
from distrecon.feedback import counted

app = typer.Typer(no_args_is_help=True, help="Train a network on your own images.")


Images = Annotated[
    str, typer.Argument(metavar="IMAGES", help="Clean images or volumes: one, or a folder.")
]
Output = Annotated[str, output("The weights to write, NAME.safetensors.")]


@sharing
def _with_training_options(
    steps: Annotated[int | None, option("Optimiser steps. [as for the shipped weights]")] = None,
    seed: Annotated[int | None, option("Seeds the start and the draws. [0]")] = None,
    resume: Annotated[bool, flag("--resume", "Go on with a stopped run.")] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Declare the options that the commands share."""


@app.command()
@_with_training_options
def foe(
    context: typer.Context,
    output: Output,
    images: Annotated[
        str | None,
        typer.Argument(metavar="[VOLUMES]", help="Clean volumes: one, or a folder. [generated]"),
    ] = None,
    task: Annotated[str | None, option("ct, which also serves ODT, or idt. [ct]", "NAME")] = None,
    **_: object,
) -> None:
    """Train the field of experts, for --prior foe --weights. A run that is stopped can resume."""
    _run("train_foe", context)


@app.command()
@_with_training_options
def denoiser(
    context: typer.Context,
    images: Images,
    output: Output,
    prior: Annotated[str | None, option("The network: cnn or dncnn. [cnn]", "NAME")] = None,
    **_: object,
) -> None:
    """Train a denoiser, for --weights. A run that is stopped can resume."""
    _run("train_denoiser", context)


@app.command()
@_with_training_options
def icnn(
    context: typer.Context,
    output: Output,
    images: Annotated[
        str | None,
        typer.Argument(
            metavar="[IMAGES]", help="Clean images or volumes: one, or a folder. [generated]"
        ),
    ] = None,
    task: Annotated[
        str | None,
        option(
            "salt-and-pepper, inpaint, ct, or volume for 3D filters. "
            "[salt-and-pepper, or volume without IMAGES]",
            "NAME",
        ),
    ] = None,
    depth: Annotated[int | None, option("Convolutional layers. [1]")] = None,
    filters: Annotated[int | None, option("Channels in each. [32]")] = None,
    kernel: Annotated[int | None, option("The side of a filter. [5, or 3 for volume]")] = None,
    pool: Annotated[int | None, option("The side of a pooled cell. [16]")] = None,
    units: Annotated[int | None, option("Channels after the pooling. [256]")] = None,
    skip: Annotated[
        bool | None, flag("--skip/--no-skip", "Each layer sees the picture. [skip]")
    ] = None,
    residual: Annotated[bool, flag("--residual", "Each layer adds to the one before.")] = False,
    **_: object,
) -> None:
    """Train a convex prior, for --prior icnn --weights. A run that is stopped can resume."""
    _run("train_icnn", context)


@app.command()
@_with_training_options
def stepsize(
    context: typer.Context,
    images: Images,
    output: Output,
    scaling: Scaling = None,
    task: Annotated[str | None, option("inpaint, fourier, deblur or ct. [all]", "NAME")] = None,
    **_: object,
) -> None:
    """Train the steps of --solver sgp-learned, for --weights. A run that is stopped can resume."""
    _run("train_stepsize", context)


def _run(function: str, context: typer.Context) -> None:
    arguments = {"images": None, **given(context)}
    execute(
        lambda progress: getattr(distrecon, function)(**arguments, progress=progress),
        _lines,
        context.params["as_json"],
    )


def _lines(run: Result) -> Iterator[str]:
    recipe = run["recipe"]
    example = "volume" if "slices" in recipe or recipe.get("task") == "volume" else "picture"
    yield (
        f"Trained {recipe.get('prior', 'the network')} for {counted(recipe['steps'], 'step')} on "
        f"{counted(recipe['picture_count'], example)} ({recipe['seconds']} s)."
    )
    if "holdout_psnr_db" in run:
        yield f"Held-out pictures go from 20.2 dB to {run['holdout_psnr_db']:.2f} dB."
    if "holdout_scan_psnr_db" in run:
        yield f"Random scans of held-out volumes reach {run['holdout_scan_psnr_db']:.2f} dB."
    if "holdout_preferred" in run:
        yield f"It prefers {run['holdout_preferred']:.0%} of clean held-out patches to spoilt ones."
    yield f"Weights: {run['output']}"
