"""What becomes of a read that fails: another attempt, or a message about the file."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from distrecon.errors import InputError, RunError

P = ParamSpec("P")
Result = TypeVar("Result")

PAUSES_SECONDS = (0.5, 2.0, 8.0, 20.0)

# Drivers of remote stores have errors of their own, so it is the lasting kinds that are listed.
_LASTING = (
    ValueError,
    LookupError,
    MemoryError,
    FileNotFoundError,
    NotADirectoryError,
    PermissionError,
)


@contextlib.contextmanager
def reading(where: object) -> Iterator[None]:
    """Turn any error of a format's library into an `InputError` that names the file."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{where}: cannot be read ({str(error) or type(error).__name__}). "
            "It may be truncated or damaged; copy or save it again."
        ) from error


def retrying(where: str, read: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
    """Call `read`, and again after each of a few pauses if the disk or the network fails."""
    pauses = iter(PAUSES_SECONDS)
    while True:
        try:
            return read(*args, **kwargs)
        except _LASTING:
            raise
        except Exception as error:
            if (pause := next(pauses, None)) is None:
                raise RunError(
                    f"{where}: {len(PAUSES_SECONDS) + 1} attempts to read this failed ({error}). "
                    "Check the disk or the network."
                ) from error
            time.sleep(pause)
