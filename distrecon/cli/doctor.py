"""distrecon doctor."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, option
from distrecon.exit_codes import FAILED
from distrecon.feedback import counted, in_bytes


def command(
    cluster: Annotated[
        str | None, option("Test the nodes of this running Ray, and their exchange.", "ADDRESS")
    ] = None,
    workers: Annotated[
        int | None, option("Test so many Ray workers. [one for each GPU or node]", "N")
    ] = None,
    as_json: Json = False,
) -> None:
    """Test this installation and its devices. Paste the output into a bug report."""
    report = execute(
        lambda progress: distrecon.doctor(cluster=cluster, workers=workers, progress=progress),
        _lines,
        as_json,
    )
    if report["problems"]:
        raise typer.Exit(FAILED)


def _lines(report: Result) -> Iterator[str]:
    yield from _process_lines(report)
    for worker in report["workers"]:
        yield from ("", f"Worker {worker['worker']}, on {worker['host']}")
        yield from (f"  {line}" for line in _process_lines(worker))
        if exchange := worker["exchange"]:
            yield (
                f"  Exchange:  by {exchange['backend']}, it sends "
                f"{in_bytes(exchange['bytes_per_second'])} a second, and a sum takes "
                f"{_in_ms(exchange['sum_seconds'])}"
            )
    yield ""
    yield from (f"Note: {note}" for note in report["notes"])
    yield from [f"Problem: {each}" for each in report["problems"]] or ["No problem was found."]


def _process_lines(facts: Result) -> Iterator[str]:
    limits, versions = facts["limits"], facts["versions"]
    quota = f", a quota of {limits['core_quota']}" if limits["core_quota"] else ""
    space = limits["address_space_bytes"]
    yield f"System:    {facts['system']}"
    yield f"Versions:  {', '.join(f'{n} {v}' if v else f'no {n}' for n, v in versions.items())}"
    yield f"Cores:     {limits['cores']}{quota}, with {counted(limits['threads'], 'thread')} in use"
    yield (
        f"Free:      {in_bytes(limits['memory_bytes'])} of memory, "
        f"{in_bytes(limits['shared_memory_bytes'])} in /dev/shm, "
        f"{in_bytes(limits['temporary_disk_bytes'])} in the temporary folder"
    )
    yield (
        f"Limits:    open files {limits['open_files'] or 'unlimited'}, processes "
        f"{limits['processes'] or 'unlimited'}, address space "
        f"{in_bytes(space) if space else 'unlimited'}"
    )
    if variables := facts["variables"]:
        yield f"Variables: {', '.join(f'{name}={value}' for name, value in variables.items())}"
    for device in facts["devices"]:
        yield from _device_lines(device)


def _device_lines(device: Result) -> Iterator[str]:
    line = f"Device:    {device['device']}, {device['name'] or 'unknown'}"
    if "capability" in device:
        line += (
            f", capability {device['capability']}, with {in_bytes(device['free_bytes'])} free of "
            f"{in_bytes(device['memory_bytes'])}"
        )
    yield line
    for kernel in device["kernels"]:
        if kernel["problem"] or kernel["error"] is None:
            verdict = "FAILED its check" if kernel["problem"] else "switched off"
        else:
            verdict = f"within {kernel['error']:.0e} of its reference"
        yield f"  {kernel['name']}: {verdict}"
        for key, whose in (("seconds", "On"), ("reference_seconds", "The reference, on")):
            if times := ", ".join(f"{name} {_in_ms(t)}" for name, t in kernel[key].items()):
                yield f"    {whose} {kernel['case']}: {times}"


def _in_ms(seconds: float) -> str:
    return f"{1e3 * seconds:.{0 if seconds > 0.1 else 2}f} ms"
