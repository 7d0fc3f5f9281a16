"""Turn a library's failure on a user's file into a message about that file."""

import contextlib
from collections.abc import Iterator

from distrecon.errors import InputError


@contextlib.contextmanager
def reading(where: object) -> Iterator[None]:
    """Blame the file for whatever a format's library raises. Each has many kinds of error."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{where}: cannot be read ({str(error) or type(error).__name__}). "
            "It may be truncated or damaged; copy or save it again."
        ) from error
