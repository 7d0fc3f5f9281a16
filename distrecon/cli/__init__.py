"""The command line. Each command parses its options, calls the API and prints."""

import atexit
import gc
import importlib.metadata
from typing import Annotated

import typer

from distrecon.cli import (
    doctor,
    export,
    import_scan,
    info,
    jobs,
    plan,
    preview,
    reconstruct,
    report,
    restore,
    simulate,
    train,
)
from distrecon.cli.run_options import GroupedCommand
from distrecon.engines.interrupts import exit_if_signals_are_ignored

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command("reconstruct", cls=GroupedCommand)(reconstruct.command)
app.command("preview", cls=GroupedCommand)(preview.command)
app.command("plan", cls=GroupedCommand)(plan.command)
app.command("submit", cls=GroupedCommand)(jobs.submit)
app.command("import")(import_scan.command)
app.command("info")(info.command)
app.command("export")(export.command)
app.command("report")(report.command)
app.command("doctor")(doctor.command)
app.add_typer(jobs.app, name="jobs")
app.add_typer(restore.app, name="restore")
app.add_typer(simulate.app, name="simulate")
app.add_typer(train.app, name="train")


def _print_version(asked: bool) -> None:
    if asked:
        print("distrecon", importlib.metadata.version("distrecon"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Reconstruct a volume from tomographic frames, in this process or on Ray."""


def main() -> None:
    """Run the command that `sys.argv` names."""
    exit_if_signals_are_ignored()
    atexit.register(gc.freeze)  # or Python would take a second to search its objects for garbage
    app(prog_name="distrecon")
