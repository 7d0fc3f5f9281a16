"""Keep a list of the files that a command reads, so that no output takes their place."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from distrecon.io import stores


class Inputs(set[str]):
    """The locations of the files and stores that were read."""

    def within(self, location: str) -> str | None:
        """Return an input that is this location or lies below it, by whatever path it was named."""
        if stores.is_url(location):
            return next((each for each in self if f"{each}/".startswith(f"{location}/")), None)
        if (wanted := _identity(location)) is None:
            return None
        seen: set[Path] = set()
        for each in sorted(self):
            for path in (Path(each), Path(os.path.realpath(each))):
                for step in (path, *path.parents):
                    if step in seen:
                        break
                    if _identity(step) == wanted:
                        return each
                    seen.add(step)
        return None


_RECORDING: ContextVar[Inputs | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def recording() -> Iterator[Inputs]:
    """Yield the inputs, which grow by all that this thread opens within the block."""
    token = _RECORDING.set(inputs := Inputs())
    try:
        yield inputs
    finally:
        _RECORDING.reset(token)


def record(location: str | Path) -> None:
    """Note that a file or a store is read. Every reader calls this for what it opens."""
    if (inputs := _RECORDING.get()) is not None:
        inputs.add(stores.normalise(location))


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
