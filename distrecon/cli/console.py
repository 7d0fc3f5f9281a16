"""What a command shows: progress and warnings on stderr, its result on stdout, and its failure."""

import contextlib
import json
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import typer

from distrecon.errors import InputError, RunError
from distrecon.exit_codes import explain
from distrecon.feedback import Doubt, Progress, logger, plain

Result = Mapping[str, Any]

_LOG_SECONDS = 10  # between lines of progress, where stderr is not a terminal


def execute(
    work: Callable[[Progress], Result], lines: Callable[[Result], Iterable[str]], as_json: bool
) -> Result:
    """Do a command's work, and print and return its result, or exit with one message."""
    try:
        with _terminable(), _warnings(), _progress() as progress:
            result = work(progress)
    except (InputError, RunError, OSError, MemoryError, KeyboardInterrupt) as error:
        _fail(*explain(error), as_json)
    print(json.dumps(result, allow_nan=False) if as_json else plain("\n".join(lines(result))))
    return result


def doubt_lines(result: Result) -> Iterator[str]:
    """Yield a line for each of a result's doubts."""
    return (str(Doubt(**doubt)) for doubt in result.get("doubts", ()))


def _fail(message: str, code: int, as_json: bool) -> NoReturn:
    print(f"Error: {plain(message)}", file=sys.stderr)
    if as_json:
        print(json.dumps({"error": message}), flush=True)
    raise typer.Exit(code)


@contextlib.contextmanager
def _terminable() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that it cleans up too."""
    caught: list[int] = []

    def interrupt(number: int, _: object) -> NoReturn:
        caught.append(number)
        raise KeyboardInterrupt(number)

    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    except KeyboardInterrupt as error:
        error.args = tuple(caught)  # Ray raises one of its own in place of ours
        raise
    finally:
        signal.signal(signal.SIGTERM, before)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "Warning: " if record.levelno >= logging.WARNING else ""
        print(label + record.getMessage(), file=sys.stderr)


@contextlib.contextmanager
def _warnings() -> Iterator[None]:
    logger.addHandler(handler := _Warnings())
    level = logger.level
    logger.setLevel(logging.INFO)
    logging.getLogger("tifffile").addHandler(logging.NullHandler())  # its failures are reported
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _progress() -> contextlib.AbstractContextManager[Progress]:
    return _bars() if sys.stderr.isatty() else contextlib.nullcontext(_Lines())


@contextlib.contextmanager
def _bars() -> Iterator[Progress]:
    from rich import console, progress  # not needed for --help

    bars = progress.Progress(
        progress.TextColumn("{task.description:27}"),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed}/{task.total}"),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        redirect_stdout=False,
    )

    def show(stage: str, done: int, total: int | None, /) -> None:
        if not bars.tasks or bars.tasks[-1].description != stage:
            if bars.tasks and bars.tasks[-1].total is None:
                bars.remove_task(bars.task_ids[-1])
            bars.add_task(stage, total=total)
        bars.update(bars.task_ids[-1], completed=done, total=total)

    with bars:
        yield show
        if bars.tasks and bars.tasks[-1].total is None:
            bars.remove_task(bars.task_ids[-1])


class _Lines:
    """Progress for a log file: a line when a stage starts, and then one now and again."""

    def __init__(self) -> None:
        self._stage, self._printed_at = "", 0.0

    def __call__(self, stage: str, done: int, total: int | None, /) -> None:
        if stage != self._stage or time.monotonic() - self._printed_at > _LOG_SECONDS:
            print(f"{stage}: {done}/{total}" if total else stage, file=sys.stderr)
            self._stage, self._printed_at = stage, time.monotonic()
