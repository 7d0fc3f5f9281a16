"""distrecon reconstruct."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, Overwrite, given, output
from distrecon.cli.run_options import Head, Input, Resume, with_run_options
from distrecon.feedback import counted, in_bytes

_STOPS = {
    "tolerance": "converged",
    "iterations": "stopped at the limit",
    "no_signal": "found no signal",
}


@with_run_options
def command(
    context: typer.Context,
    source: Input,
    output: Annotated[str, output("The volume to write, NAME.ome.zarr.")],
    cluster: Head = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **_: object,
) -> None:
    """Reconstruct a volume, and leave a PNG preview beside it."""
    execute(
        lambda progress: distrecon.reconstruct(**given(context), progress=progress).summary,
        describe_run,
        as_json,
    )


def describe_run(run: Result) -> Iterator[str]:
    """Yield the lines that sum a reconstruction up."""
    yield (
        f"Used {run['frames_used']} of {counted(run['frames'], 'frame')}, and "
        f"{_STOPS[run['stop_reason']]} after {counted(run['iterations'], 'iteration')} "
        f"({run['seconds']:.1f} s, {in_bytes(run['peak_memory_bytes'])})."
    )
    if (centre := run["parameters"].get("centre")) is not None:
        yield f"The rotation axis is at column {centre:g}."
    if "regions" in run:
        yield f"It was solved in {len(run['regions'])} regions ({run['parameters']['regions']})."
    if "resumed_from" in run:
        yield f"It went on from the checkpoint at iteration {run['resumed_from']}."
    for key, frames in (("fit_explained", "fitted"), ("holdout_explained", "held-out")):
        if run.get(key) is not None:
            yield f"The volume explains {run[key]:.1%} of the variance of the {frames} frames."
    if "residual" in run:
        yield f"The fixed-point residual is {run['residual']:.3g}."
    yield f"Volume:  {run['output']}"
    yield f"Preview: {run['preview']}"
