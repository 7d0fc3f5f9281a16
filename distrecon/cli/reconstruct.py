"""distrecon reconstruct."""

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
    flag,
    given,
    option,
    output,
)
from distrecon.feedback import counted, in_bytes

_STOPS = {
    "tolerance": "converged",
    "iterations": "stopped at the limit",
    "no_signal": "found no signal",
}


def command(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A scan.toml or a dataset.")],
    output: Annotated[str, output("The volume to write, NAME.ome.zarr.")],
    strength: Strength = None,
    prior: Annotated[str | None, option("tv, cnn, dncnn, bm3d or none. [tv]", "NAME")] = None,
    weights: Weights = None,
    precision: Precision = None,
    solver: Annotated[
        str | None, option("ipa-vr, ipa, admm, fista, sgd, red or direct. [ipa-vr]", "NAME")
    ] = None,
    loss: Annotated[str | None, option("l2, or l1 for hot pixels and dust. [l2]", "NAME")] = None,
    model: Annotated[str | None, option("born.", "NAME")] = None,
    periodic: Annotated[bool, flag("--periodic", "The sample repeats; add no margins.")] = False,
    crop: Annotated[str | None, option("Use part of each frame.", "R0:R1,C0:C1")] = None,
    max_na: Annotated[float | None, option("Use only LEDs below this NA.", "X")] = None,
    holdout: Annotated[int | None, option("Hold out every N-th frame, and predict it.")] = None,
    iterations: Annotated[int | None, option("The most iterations. [by solver]")] = None,
    tolerance: Annotated[
        float | None, option("Stop at this relative change in an epoch; 0: never. [by solver]", "X")
    ] = None,
    warm_start: Annotated[bool, flag("--warm-start", "Start from the direct solution.")] = False,
    residual: Annotated[bool, flag("--residual", "Report the fixed-point residual.")] = False,
    gamma: Annotated[float | None, option("Penalty of IPA and ADMM. [from the data]", "X")] = None,
    step: Annotated[
        float | None, option("Step of fista, sgd and red. [from the data]", "X")
    ] = None,
    tau: Annotated[float | None, option("RED's weight on x − D(x). [from the data]", "X")] = None,
    block_size: Annotated[int | None, option("The most frames in a block. [up to 20]")] = None,
    minibatch: Annotated[int | None, option("Blocks in an iteration. [up to 8]")] = None,
    selection: Annotated[str | None, option("Draw blocks by epoch or iid. [epoch]", "NAME")] = None,
    seed: Annotated[int | None, option("Seeds the draws. [0]")] = None,
    workers: Annotated[int | None, option("Ray workers; 0 runs in process. [0]")] = None,
    cluster: Annotated[str | None, option("Use the Ray that runs there.", "HOST:PORT")] = None,
    memory: Annotated[str | None, option("Budget on this machine, like 2GB.", "SIZE")] = None,
    cache: Annotated[
        str | None, option("The most memory for frames and block state.", "SIZE")
    ] = None,
    device: Annotated[str | None, option("cpu or cuda, in process. [a GPU if any]", "NAME")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Reconstruct a volume, and leave a PNG preview beside it."""
    execute(
        lambda progress: distrecon.reconstruct(**given(context), progress=progress).summary,
        _lines,
        as_json,
    )


def _lines(run: Result) -> Iterator[str]:
    yield (
        f"Used {run['frames_used']} of {counted(run['frames'], 'frame')}, and "
        f"{_STOPS[run['stop_reason']]} after {counted(run['iterations'], 'iteration')} "
        f"({run['seconds']:.1f} s, {in_bytes(run['peak_memory_bytes'])})."
    )
    for key, frames in (("fit_explained", "fitted"), ("holdout_explained", "held-out")):
        if run.get(key) is not None:
            yield f"The volume explains {run[key]:.1%} of the variance of the {frames} frames."
    if "residual" in run:
        yield f"The fixed-point residual is {run['residual']:.3g}."
    yield f"Volume:  {run['output']}"
    yield f"Preview: {run['preview']}"
