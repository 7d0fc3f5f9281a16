"""distrecon train."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, Overwrite, flag, given, option, output
from distrecon.feedback import counted

app = typer.Typer(no_args_is_help=True, help="Train a prior's network on your own images.")


@app.command()
def denoiser(
    context: typer.Context,
    images: Annotated[
        str, typer.Argument(metavar="IMAGES", help="Clean images or volumes: one, or a folder.")
    ],
    output: Annotated[str, output("The weights to write, NAME.safetensors.")],
    prior: Annotated[str | None, option("The network: cnn or dncnn. [cnn]", "NAME")] = None,
    steps: Annotated[int | None, option("Optimiser steps. [as for the shipped weights]")] = None,
    seed: Annotated[int | None, option("Seeds the start and the draws. [0]")] = None,
    resume: Annotated[bool, flag("--resume", "Go on with a stopped run.")] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train a denoiser, for --weights. A run that is stopped can resume."""
    execute(
        lambda progress: distrecon.train_denoiser(**given(context), progress=progress),
        _lines,
        as_json,
    )


def _lines(run: Result) -> Iterator[str]:
    recipe = run["recipe"]
    yield (
        f"Trained {recipe['prior']} for {counted(recipe['steps'], 'step')} on "
        f"{counted(recipe['picture_count'], 'picture')} ({recipe['seconds']} s)."
    )
    if "holdout_psnr_db" in run:
        yield f"Held-out pictures go from 20.2 dB to {run['holdout_psnr_db']:.2f} dB."
    yield f"Weights: {run['output']}"
