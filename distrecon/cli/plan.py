"""distrecon plan."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.batch import describe_batch_plan, exit_with
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, MoreInputs, SettingsFile, given
from distrecon.cli.run_options import Head, Input, with_run_options
from distrecon.feedback import counted, in_bytes, in_time

_HELD = {"volume": "a shard of the volume", "blocks": "some blocks of frames"}
_OF_THE_OUTPUT = ("output", "resume", "overwrite")  # taken, so that a whole command can be tried


@with_run_options
def command(
    context: typer.Context,
    source: Input,
    more_sources: MoreInputs = None,
    settings: SettingsFile = None,
    cluster: Head = None,
    output: Annotated[str | None, typer.Option("--output", "-o", hidden=True)] = None,
    resume: Annotated[bool, typer.Option("--resume", hidden=True)] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", hidden=True)] = False,
    as_json: Json = False,
    **_: object,
) -> None:
    """Say how reconstruct would run, and what memory, disk and time it would take."""
    options = {name: value for name, value in given(context).items() if name not in _OF_THE_OUTPUT}
    lines = describe_batch_plan if more_sources else _lines
    plan = execute(lambda _: distrecon.plan(**options), lines, as_json)
    if more_sources:
        exit_with(plan)


def _lines(plan: Result) -> Iterator[str]:
    used = plan["parameters"]
    shape, region = (" × ".join(map(str, plan[key])) for key in ("shape", "region_shape"))
    workers = counted(used["workers"], "Ray worker") if used["workers"] else "this process"
    yield f"Volume:  {shape} (c, z, y, x), from {counted(plan['frames_used'], 'frame')}"
    yield f"Regions: {used['regions']}, of {region} with margins"
    yield f"Blocks:  {used['blocks']} of {used['block_size']} frames, {used['minibatch']} at a time"
    if used["workers"]:
        held = "whole regions" if plan["regions"] > 1 else _HELD[used["distribute"]]
        workers += f", each with {held}"
    yield f"Runs on: {workers} ({used['device']})"
    yield (
        f"Memory:  {in_bytes(plan['peak_memory_bytes'])} of {in_bytes(used['memory'])}, with "
        f"{in_bytes(used['cache'])} of cache"
    )
    if "gpu_memory_bytes" in plan:
        yield f"GPU:     up to {in_bytes(plan['gpu_memory_bytes'])} of memory on each"
    if used["workers"]:
        yield (
            f"Worker:  up to {in_bytes(plan['worker_memory_bytes'])} of memory, and "
            f"{in_bytes(plan['worker_traffic_bytes'])} of traffic in each iteration"
        )
    yield f"Disk:    up to {in_bytes(plan['disk_bytes'])} beside the output"
    iterations = counted(plan["iterations"], "iteration")
    yield f"Time:    about {in_time(plan['seconds'])}, if it takes {iterations}"
