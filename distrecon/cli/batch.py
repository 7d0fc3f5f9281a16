"""The tables that sum a batch and its plan up."""

from collections.abc import Iterator, Sequence

import typer

from distrecon.cli.console import Result, doubt_lines
from distrecon.feedback import counted, in_bytes, in_time, plain


def describe_batch(batch: Result) -> Iterator[str]:
    """Yield a table with a row for each scan, and then the errors and the doubts."""
    rows = [["scan", "status", "time", "iterations", "misfit/noise", "doubts"]]
    for scan in batch["scans"]:
        rows.append([scan["name"], scan["status"]])
        if run := scan.get("result"):
            misfit = f"{ratio:.1f}" if (ratio := run["misfit_over_noise"]) else "-"
            kinds = ", ".join(dict.fromkeys(doubt["kind"] for doubt in scan["doubts"]))
            rows[-1] += [in_time(run["seconds"]), str(run["iterations"]), misfit, kinds or "none"]
    yield from _table(rows)
    yield f"Folder: {_one_line(batch['output'])}"
    yield from _findings(batch)


def describe_batch_plan(batch: Result) -> Iterator[str]:
    """Yield a table with a row for each scan's plan, and then the errors."""
    rows = [["scan", "volume (c, z, y, x)", "regions", "memory", "disk", "time"]]
    for scan in batch["scans"]:
        if not (plan := scan.get("result")):
            rows.append([scan["name"], "refused"])
            continue
        shape, regions = " × ".join(map(str, plan["shape"])), str(plan["regions"])
        sizes = (in_bytes(plan[key]) for key in ("peak_memory_bytes", "disk_bytes"))
        rows.append([scan["name"], shape, regions, *sizes, in_time(plan["seconds"])])
    yield from _table(rows)
    where = f"on {counted(batch['workers'], 'Ray worker')}" if batch["workers"] else "in turn"
    yield f"Time: about {in_time(batch['seconds'])}, if all scans run {where}"
    yield from _findings(batch)


def exit_with(batch: Result) -> None:
    """End the command with the worst of the scans' exit codes."""
    if batch["exit_code"]:
        raise typer.Exit(batch["exit_code"])


def _findings(batch: Result) -> Iterator[str]:
    for scan in batch["scans"]:
        errors = [f"Error: {scan['error']}"] if "error" in scan else []
        for line in (*errors, *doubt_lines(scan.get("result", {}))):
            yield _one_line(f"{scan['name']}: {line}")
    if "error" in batch:
        yield _one_line(batch["error"])


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield the rows in aligned columns. A row may end early."""
    cells = [list(map(_one_line, row)) for row in rows]
    widths = [max(len(row[n]) for row in cells if n < len(row)) for n in range(len(cells[0]))]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _one_line(text: str) -> str:
    return plain(text).replace("\n", "\\n")
